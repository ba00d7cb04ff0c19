//! Backups of the authority's key: a state file, encrypted with a passphrase in the age format.

use std::path::Path;

use age::secrecy::SecretString;
use age::{DecryptError, scrypt};
use anyhow::{Result, anyhow, ensure};
use meshcore::identity::{Network, Secret};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::state::file::{self, Existing};

const AGE_MAGIC: &[u8] = b"age-encryption.org/";
/// The logarithm of scrypt's cost. It takes 256 MiB, which a Raspberry Pi has. Left to age it would
/// suit only the machine that wrote the backup.
const WORK_FACTOR: u8 = 18;
const LONGEST: u64 = 1 << 20;

/// A membership that holds the authority's key can be read as one.
#[derive(Serialize, Deserialize)]
pub struct Backup {
    pub network: Network,
    pub authority_secret: Secret,
}

impl Backup {
    /// Asks for the `passphrase` only if the file is encrypted.
    pub fn read(path: &Path, passphrase: impl FnOnce() -> Result<SecretString>) -> Result<Self> {
        let shown = path.display();
        let bytes = crate::text::read(path, LONGEST).map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => anyhow!("there is no file {shown}"),
            _ => file::failure("read", path, error),
        })?;
        let mut bytes = Zeroizing::new(bytes);
        if bytes.starts_with(AGE_MAGIC) {
            let mut identity = scrypt::Identity::new(passphrase()?);
            identity.set_max_work_factor(WORK_FACTOR + 2);
            *bytes = age::decrypt(&identity, &bytes).map_err(|error| match error {
                DecryptError::DecryptionFailed => {
                    anyhow!("that is not the passphrase of {shown}, or the file is damaged")
                }
                error => anyhow!("{shown} cannot be decrypted: {error}"),
            })?;
        }
        let backup: Self = file::parse(path, &bytes).map_err(|error| {
            file::with_cure(error, "give a file that `meshd admin backup` wrote")
        })?;
        ensure!(
            backup.authority_secret.public_key() == backup.network.authority,
            "{shown} is damaged: its key is not its network's"
        );
        Ok(backup)
    }

    /// It is written in the clear if there is no `passphrase`.
    pub fn write(
        &self,
        path: &Path,
        passphrase: impl FnOnce() -> Result<Option<SecretString>>,
    ) -> Result<()> {
        ensure!(
            !path.exists(),
            "{} exists already; name a new file",
            path.display()
        );
        let mut bytes = file::encode(self)?;
        if let Some(passphrase) = passphrase()? {
            let mut recipient = scrypt::Recipient::new(passphrase);
            recipient.set_work_factor(WORK_FACTOR);
            bytes = age::encrypt(&recipient, &bytes)?.into();
        }
        file::write_bytes(
            &std::path::absolute(path)?,
            &bytes,
            Existing::RefuseAndKeepOwner,
        )
    }
}
