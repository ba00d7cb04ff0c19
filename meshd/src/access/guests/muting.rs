//! Muting a guest, at this host or on every host.

use anyhow::Result;

use super::Guests;
use crate::linux::sys;
use crate::web::privilege::Privilege;

impl Guests {
    /// Mutes a guest or ends that: at this host if it is this host's, and on every host if root
    /// asks on an admin's.
    pub async fn set_muted(
        &self,
        privilege: Privilege,
        nickname: &str,
        host: Option<&str>,
        muted: bool,
    ) -> Result<()> {
        let chat = self.chat.if_open();
        let Some(chat) = chat else {
            anyhow::ensure!(
                host.is_none(),
                "--host needs chat, which is not running; see `meshd doctor`"
            );
            return self.sessions.lock().set_muted(nickname, muted);
        };
        chat.update_roster().await?;
        let us = chat.label();
        let roster = chat.roster();
        let host = host
            .map(|name| roster.find(name).map(|id| roster.label(id)))
            .transpose()?;
        let is_ours = match &host {
            Some(host) => *host == us,
            None => self.sessions.lock().knows(nickname),
        };
        let may_order = privilege == Privilege::Root && chat.is_admin();
        anyhow::ensure!(
            may_order || is_ours || host.is_none(),
            "another host's guest can be muted only by root on an admin's host"
        );
        let knows = self.sessions.lock().knows(nickname);
        if (is_ours && knows) || !may_order {
            self.sessions.lock().set_muted(nickname, muted)?;
            self.mutings.send_replace(());
        }
        if may_order {
            self.tell_of_guests(&chat).await?;
            let host = if is_ours { Some(us) } else { host };
            match chat.set_muted(nickname, host.as_deref(), muted).await {
                // A guest who was muted here long ago may be unknown to chat.
                Err(_) if is_ours && knows && !muted => {}
                ordered => ordered?,
            }
        }
        self.sessions.lock().follow_mutes(sys::now(), chat.mutes());
        self.save_guests().await;
        if is_ours && !muted {
            self.sessions.lock().check_free(sys::now(), nickname)?;
        }
        Ok(())
    }
}
