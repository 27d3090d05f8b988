//! Text files too large to read at once, such as logs. They are decoded as [`super::text`] does.

use std::io::Read;

use anyhow::{Result, bail, ensure};
use encoding_rs::DecoderResult;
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
    let (mut bytes, mut text, mut number, mut decoder) = (Vec::new(), String::new(), 1, None);
    loop {
        bytes.clear();
        if let Err(error) = source.by_ref().take(CHUNK).read_to_end(&mut bytes) {
            bail!("after line {}: {error}", number - 1);
        }
        let is_last = bytes.is_empty();
        let decoder = decoder.get_or_insert_with(|| encoding_of(&bytes).0.new_decoder_with_bom_removal());
        text.reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or_default());
        let (outcome, _) = decoder.decode_to_string_without_replacement(&bytes, &mut text, is_last);
        let is_valid = outcome == DecoderResult::InputEmpty;
        if is_last && is_valid {
            text.push('\n');
        }
        let mut rest = text.as_str();
        while let Some((line, after)) = first_line(rest) {
            let line = trim(line);
            if !line.is_empty() {
                take(number, line)?;
            }
            (rest, number) = (after, number + 1);
        }
        ensure!(is_valid, "line {number} is not valid {}: save the file as UTF-8", decoder.encoding().name());
        ensure!(rest.len() < LONGEST_LINE, "line {number} is too long: is this a text file?");
        if is_last {
            return Ok(());
        }
        text.drain(..text.len() - rest.len());
    }
}

/// `None` until its end is certain, which a last `\r` leaves open.
fn first_line(text: &str) -> Option<(&str, &str)> {
    let (line, rest) = text.split_at(text.bytes().position(|byte| matches!(byte, b'\r' | b'\n'))?);
    (rest != "\r").then(|| (line, rest.strip_prefix("\r\n").unwrap_or(&rest[1..])))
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
            for bytes in [text.as_bytes(), &utf16] {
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
