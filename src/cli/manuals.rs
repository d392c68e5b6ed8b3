//! `epg-cache manuals`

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
        // For bash, it spells the hyphen in our name in two ways, and then never finds a subcommand.
        let script = String::from_utf8_lossy(&script).replace("epg__subcmd__cache", "epg__cache");
        fs::write(folder(path)?.join(file), script)?;
    }
    Ok(())
}
