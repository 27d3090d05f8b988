//! Text files too large to read at once, such as logs. They are in UTF-8, UTF-16 or any code page.
//!
//! A line that is not Unicode is read as Windows-1252, which gives each byte a character of its own.
//! Its names can then be told apart, but they may be spelled wrongly, and must not be stored.

use std::io::Read;

use anyhow::{Result, bail, ensure};
use encoding_rs::{DecoderResult, Encoding, UTF_8, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

use super::text::{encoding_of, trim};

const CHUNK: u64 = 64 * 1024;
/// Far beyond any log's, and a sign of a file that is no text.
const LONGEST_LINE: usize = 1 << 20;

/// Gives `take` each trimmed line that is not blank, with its number. The text may be in gzip.
pub fn each(mut source: impl Read, take: impl FnMut(usize, &str) -> Result<()>) -> Result<()> {
    let mut magic = Vec::new();
    source.by_ref().take(2).read_to_end(&mut magic)?;
    let source = magic.as_slice().chain(source);
    if magic == [0x1f, 0x8b] { decode(MultiGzDecoder::new(source), take) } else { decode(source, take) }
}

fn decode(mut source: impl Read, mut take: impl FnMut(usize, &str) -> Result<()>) -> Result<()> {
    let (mut bytes, mut text, mut number, mut utf16) = (Vec::new(), Vec::new(), 1, None);
    loop {
        bytes.clear();
        if let Err(error) = source.by_ref().take(CHUNK).read_to_end(&mut bytes) {
            bail!("after line {}: {error}", number - 1);
        }
        let (is_last, mut is_valid) = (bytes.is_empty(), true);
        let decoder =
            || Some(encoding_of(&bytes).0).filter(|&found| found != UTF_8).map(Encoding::new_decoder);
        if let Some(decoder) = utf16.get_or_insert_with(decoder) {
            let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
            let mut utf8 = String::with_capacity(room.unwrap_or_default());
            is_valid = decoder.decode_to_string_without_replacement(&bytes, &mut utf8, is_last).0
                == DecoderResult::InputEmpty;
            text.extend(utf8.as_bytes());
        } else {
            text.extend(&bytes);
        }
        if is_last && is_valid {
            text.push(b'\n');
        }
        let mut rest = text.as_slice();
        while let Some((line, after)) = first_line(rest) {
            let line = str::from_utf8(line).map_or_else(|_| WINDOWS_1252.decode(line).0, Into::into);
            let line = trim(&line);
            if !line.is_empty() {
                take(number, line)?;
            }
            (rest, number) = (after, number + 1);
        }
        ensure!(is_valid, "line {number} is not valid UTF-16: save the file as UTF-8");
        ensure!(rest.len() < LONGEST_LINE, "line {number} is too long: is this a text file?");
        if is_last {
            return Ok(());
        }
        text.drain(..text.len() - rest.len());
    }
}

/// `None` until its end is certain, which a last `\r` leaves open.
fn first_line(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (line, rest) = text.split_at(text.iter().position(|byte| matches!(byte, b'\r' | b'\n'))?);
    (rest != b"\r").then(|| (line, rest.strip_prefix(b"\r\n").unwrap_or(&rest[1..])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_keep_their_numbers_across_chunks() {
        for ending in ["\n", "\r\n", "\r"] {
            let text = (1..=40_000).map(|number| format!("é{number}")).collect::<Vec<_>>().join(ending);
            let utf16: Vec<u8> =
                format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &utf16, &WINDOWS_1252.encode(&text).0] {
                let mut count = 0;
                each(bytes, |number, line| {
                    count += 1;
                    assert_eq!(line, format!("é{number}"));
                    Ok(())
                })
                .unwrap();
                assert_eq!(count, 40_000);
            }
        }
    }
}
