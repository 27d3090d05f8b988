//! Text that Windows saved in a code page, which the file itself does not name.

use anyhow::{Result, anyhow, ensure};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::text;

/// Besides letters, these are usual in Western text. Other signs betray another code page.
const WESTERN_SIGNS: &str = "\u{a0}‘’“”„«»–—…•·´€°§©®™";
/// Other scripts turn into runs of accented letters, of which Western words have at most this many.
const LONGEST_RUN: usize = 2;
const REMEDY: &str = "give its code page, as in --encoding windows-1250, or save the file as UTF-8";

/// By its name on the web, or by its number in Windows, as in `cp932` or `1251`.
pub fn named(name: &str) -> Result<&'static Encoding, String> {
    let name = name.to_ascii_lowercase();
    let number = name.trim_start_matches("windows").trim_start_matches("cp").trim_start_matches('-');
    let label = match number {
        "932" => "shift_jis".to_owned(),
        "936" => "gbk".to_owned(),
        "950" => "big5".to_owned(),
        _ => format!("windows-{number}"),
    };
    let found = [name, label].iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    found.ok_or_else(|| "use a name such as windows-1252, cp1251, shift_jis or gbk".to_owned())
}

/// Unicode is read as such. Other text is read in the `given` code page, or else, if it looks
/// Western, in Windows-1252 and with a warning.
pub fn decode(bytes: &[u8], given: Option<&'static Encoding>) -> Result<(String, Option<String>)> {
    let line = match text::decode_as(UTF_8, bytes) {
        Err(line) if text::encoding_of(bytes) == (UTF_8, 0) => line,
        _ => return Ok((text::decode(bytes)?, None)),
    };
    let encoding = given.unwrap_or(WINDOWS_1252);
    let text = text::decode_as(encoding, bytes)
        .map_err(|line| anyhow!("line {line} is not valid {}: {REMEDY}", encoding.name()))?;
    if given.is_some() {
        return Ok((text, None));
    }
    // In a file that is partly UTF-8, any code page would garble that part.
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    ensure!(
        !has_utf8 && looks_western(&text),
        "line {line} is not valid UTF-8, and its encoding is unknown: {REMEDY}"
    );
    // Whole words are not shown, as they may be secrets.
    let letters: std::collections::BTreeSet<char> = text.chars().filter(|c| !c.is_ascii()).collect();
    let letters = String::from_iter(letters);
    let warning = format!(
        "line {line} is not UTF-8, so the file is read as windows-1252, with `{letters}`; if that is wrong, {REMEDY}"
    );
    Ok((text, Some(warning)))
}

fn looks_western(text: &str) -> bool {
    let mut runs = text.split(|c: char| c.is_ascii() || WESTERN_SIGNS.contains(c));
    runs.all(|run| run.chars().count() <= LONGEST_RUN && run.chars().all(char::is_alphabetic))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn western_text_is_read_with_a_warning_and_unicode_without() {
        let (text, warning) = decode(b"a\r\nGr\xf6\xdfe \x96 caf\xe9", None).unwrap();
        assert_eq!(text, "a\nGröße – café");
        assert!(warning.unwrap().contains("line 2"));
        assert_eq!(decode("café".as_bytes(), named("1251").ok()).unwrap(), ("café".to_owned(), None));
        assert!(decode(b"caf\xc3\xa9\ncaf\xe9", None).is_err());
    }

    #[test]
    fn other_code_pages_must_be_named() {
        for (name, text) in
            [("cp1251", "новости"), ("1250", "Łódź"), ("CP932", "映画"), ("gbk", "新闻"), ("cp949", "뉴스")]
        {
            let encoding = named(name).unwrap();
            let bytes = encoding.encode(text).0;
            assert!(decode(&bytes, None).unwrap_err().to_string().contains("--encoding"), "{name}");
            assert_eq!(decode(&bytes, Some(encoding)).unwrap(), (text.to_owned(), None));
        }
    }
}
