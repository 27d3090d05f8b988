//! The `--encoding` flag of the commands that read files which people write.

use std::path::Path;

use anyhow::Result;
use encoding_rs::Encoding;

use crate::system::{code_page, text};

#[derive(clap::Args, Clone, Copy)]
pub struct EncodingArg {
    /// The code page of text that is neither UTF-8 nor UTF-16, such as windows-1251 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = code_page::named)]
    encoding: Option<&'static Encoding>,
}

impl EncodingArg {
    /// Warns if the code page had to be assumed.
    pub fn read(self, path: &Path) -> Result<String> {
        let (text, warning) = text::read_with(path, |bytes| code_page::decode(bytes, self.encoding))?;
        if let Some(warning) = warning {
            eprintln!("warning: {}: {warning}", path.display());
        }
        Ok(text)
    }
}
