//! `generate`: the man page and shell completions, for packages.

use std::io::Write;

use anyhow::Result;
use clap_complete::Shell;
use clap_mangen::Man;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub fn run(document: Document, mut command: clap::Command) -> Result<()> {
    let mut text = Vec::new();
    match document {
        Document::Man => {
            let mut command = command.disable_help_subcommand(true);
            command.build();
            let page = Man::new(command.clone());
            page.render_title(&mut text)?;
            page.render_name_section(&mut text)?;
            page.render_synopsis_section(&mut text)?;
            page.render_options_section(&mut text)?;
            describe_subcommands(&command, &mut text)?;
            writeln!(text, ".SH \"EXIT STATUS\"\n0 done, 1 failed, 2 wrong usage.")?;
        }
        Document::Bash => clap_complete::generate(Shell::Bash, &mut command, "vedge", &mut text),
        Document::Zsh => clap_complete::generate(Shell::Zsh, &mut command, "vedge", &mut text),
        Document::Fish => clap_complete::generate(Shell::Fish, &mut command, "vedge", &mut text),
    }
    Ok(std::io::stdout().write_all(&text)?)
}

/// A section for each, so that one page tells all.
fn describe_subcommands(command: &clap::Command, page: &mut Vec<u8>) -> Result<()> {
    for subcommand in command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()) {
        let (mut options, name) = (Vec::new(), subcommand.get_bin_name().unwrap_or_default().to_uppercase());
        Man::new(subcommand.clone()).render_options_section(&mut options)?;
        let options = String::from_utf8(options)?;
        let about = subcommand.get_about().map(ToString::to_string).unwrap_or_default();
        write!(
            page,
            ".SH \"{name}\"\n{about}\n{}",
            options.split_once(".SH OPTIONS\n").map_or("", |(_, options)| options)
        )?;
        describe_subcommands(subcommand, page)?;
    }
    Ok(())
}
