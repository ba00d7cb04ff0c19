//! Files to and from the daemon, which can read and write none of the user's own.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::chat::control::Request;
use crate::chat::{ChatRequest, MAX_FILE, Progress};
use crate::control::Conversation;
use crate::state::StateDir;

/// Returns the offer's id.
pub fn share(state: &StateDir, room: String, path: &Path, keep_location: bool) -> Result<String> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let metadata = file.metadata()?;
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned();
    ensure!(
        metadata.is_file(),
        "{} is not a file; pack a directory into an archive first",
        path.display()
    );
    let size = metadata.len();
    ensure!(
        size <= MAX_FILE,
        "{} has {size} bytes and the limit is {} MiB",
        path.display(),
        MAX_FILE >> 20
    );
    let mut conversation = Conversation::open(
        state,
        &Request::Chat {
            request: ChatRequest::Share {
                room,
                name,
                size,
                keep_location,
            },
        },
    )?;
    conversation.item::<()>()?;
    // If the daemon stopped listening, its answer says why.
    std::io::copy(&mut file.take(size), conversation.stream.get_mut()).ok();
    Ok(serde_json::from_value(conversation.finish()?)?)
}

/// One harmless file name: no directory, no leading dot or dash, nothing that a shell or a terminal
/// would act on.
fn safe_name(name: &str) -> String {
    let last = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let plain: String = last
        .chars()
        .take(60)
        .map(|c| {
            if c.is_alphanumeric() || "._-".contains(c) {
                c
            } else {
                '_'
            }
        })
        .collect();
    Some(plain.trim_start_matches(['.', '-']))
        .filter(|name| !name.is_empty())
        .unwrap_or("file")
        .to_owned()
}

/// Returns where the file was put. It never replaces one.
pub fn fetch(
    state: &StateDir,
    id: String,
    output: Option<PathBuf>,
    show_progress: bool,
) -> Result<PathBuf> {
    let mut conversation = Conversation::open(
        state,
        &Request::Chat {
            request: ChatRequest::Fetch { id },
        },
    )?;
    let bar = if show_progress {
        ProgressBar::no_length()
    } else {
        ProgressBar::hidden()
    };
    bar.set_style(ProgressStyle::with_template(
        "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
    )?);
    let (path, size) = loop {
        let Progress {
            name,
            size,
            done,
            ready,
        } = conversation.item()?.context("the daemon sent no file")?;
        let path = match &output {
            Some(path) if !path.is_dir() => path.clone(),
            directory => directory.clone().unwrap_or_default().join(safe_name(&name)),
        };
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists already; give another name with --output",
            path.display()
        );
        bar.set_length(size);
        bar.set_position(done);
        if ready {
            break (path, size);
        }
    };
    bar.finish_and_clear();
    let mut save = || {
        let directory = path
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        let mut file = tempfile::Builder::new()
            .permissions(std::fs::Permissions::from_mode(0o666))
            .tempfile_in(directory)?;
        ensure!(
            std::io::copy(&mut (&mut conversation.stream).take(size), &mut file)? == size,
            "the daemon stopped"
        );
        Ok(file.persist_noclobber(&path).map(drop)?)
    };
    save().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_senders_name_never_chooses_a_path() {
        for (sent, kept) in [
            ("Plan ü.pdf", "Plan_ü.pdf"),
            ("../../.ssh/authorized_keys", "authorized_keys"),
            ("..\\.bashrc", "bashrc"),
            ("/etc/", "file"),
            ("..", "file"),
            ("-rf $(x)\u{202e}\n", "rf___x___"),
        ] {
            assert_eq!(safe_name(sent), kept);
        }
    }
}
