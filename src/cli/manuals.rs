//! `epg-cache manuals`: writes the man pages and the shell completions, for packaging.

use std::{fs, path::PathBuf};

use clap::Command;
use clap_complete::Shell;

use super::Failure;

#[derive(clap::Args)]
pub struct Args {
    /// The folder that stands for /usr/share
    share: PathBuf,
}

pub fn run(Args { share }: &Args, mut command: Command) -> Result<(), Failure> {
    let name = command.get_name().to_owned();
    let folder = |path: &str| fs::create_dir_all(share.join(path)).map(|()| share.join(path));
    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    for (shell, path, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        // In the bash script, `clap_complete` encodes the hyphen in the program's name in two
        // different ways, so the script would never find a subcommand.
        let script = String::from_utf8_lossy(&script).replace("epg__subcmd__cache", "epg__cache");
        fs::write(folder(path)?.join(file), script)?;
    }
    Ok(())
}
