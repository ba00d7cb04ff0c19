//! Man pages and shell completions, for packagers.

use std::path::Path;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

pub(super) fn generate(directory: &Path) -> Result<()> {
    let pages = directory.join("man");
    let completions = directory.join("completions");
    [&pages, &completions]
        .into_iter()
        .try_for_each(std::fs::create_dir_all)?;
    clap_mangen::generate_to(super::Cli::command(), pages)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut super::Cli::command(), "meshd", &completions)?;
    }
    Ok(())
}
