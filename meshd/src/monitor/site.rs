//! Changes to what the directory says of the site, and the picture of it.

use anyhow::{Context, Result, bail, ensure};
use data_encoding::BASE64;
use meshcore::identity::NodeId;
use meshcore::{Node, Refusal};
use serde::{Deserialize, Serialize};

use super::Monitor;
use super::responder::{self, PICTURE_BYTES};
use crate::directory::names::find_member;
use crate::directory::site::{self, Marks, PictureHash, Place, Site};
use crate::state::PICTURE;
use crate::text::{self, TypedName};

/// How often an admin's host copies the marks and the picture, so that they outlast their maker.
const COPY_INTERVAL: std::time::Duration = std::time::Duration::from_secs(60);

/// The media type of a picture. Only these two are taken, since neither can hold a script.
pub fn picture_type(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        _ => None,
    }
}

fn check_title(node: &Node, member: NodeId, title: &TypedName) -> Result<()> {
    let likeness = text::likeness(&title.title);
    let mut others = Site::of(node)
        .hosts
        .into_iter()
        .filter(|(id, _)| *id != member);
    if let Some((_, other)) = others.find(|(_, host)| text::likeness(&host.title) == likeness) {
        bail!(
            "that could be taken for {}; choose another name",
            other.title
        );
    }
    Ok(())
}

fn apply(node: &Node, marks: &mut Marks, edit: SiteEdit) -> Result<()> {
    match edit {
        SiteEdit::Place { member, place } => {
            marks.change(find_member(node, &member)?, |mark| mark.place = place)
        }
        SiteEdit::Visitor { member, visitor } => marks
            .change(find_member(node, &member)?, |mark| {
                mark.visitor = Some(visitor)
            }),
        SiteEdit::Title { member, title } => {
            let member = find_member(node, &member)?;
            title
                .iter()
                .try_for_each(|title| check_title(node, member, title))?;
            marks.change(member, |mark| mark.title = title);
        }
        SiteEdit::RemovePicture => marks.set_picture(None),
    }
    Ok(())
}

impl Monitor {
    async fn edit_marks(
        &self,
        edit: impl FnOnce(&Node, &mut Marks) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.host
            .node(|node| site::edit_marks(node, edit))
            .await??;
        (self.host.directory.save().await)
            .context("the change is spreading, but is not saved on this host")
    }

    pub async fn edit_site(&self, edit: SiteEdit) -> Result<()> {
        self.edit_marks(|node, marks| apply(node, marks, edit))
            .await
    }

    async fn save_picture(&self, bytes: &[u8]) -> Result<()> {
        let (state, network) = (self.host.state.clone(), self.host.network.clone());
        let encoded = BASE64.encode(bytes);
        tokio::task::spawn_blocking(move || state.write_for(&network, PICTURE, &encoded)).await?
    }

    /// The picture that this host holds, if it has that hash.
    pub async fn held_picture(&self, hash: PictureHash) -> Option<Vec<u8>> {
        let (state, network) = (self.host.state.clone(), self.host.network.clone());
        let read = move || {
            let encoded: String = state.read_for(&network, PICTURE).ok()??;
            let bytes = BASE64.decode(encoded.as_bytes()).ok()?;
            (site::picture_hash(&bytes) == hash).then_some(bytes)
        };
        tokio::task::spawn_blocking(read).await.ok()?
    }

    pub async fn set_picture(&self, bytes: &[u8]) -> Result<()> {
        ensure!(
            self.host.node(|node| node.is_admin()).await?,
            Refusal::NotAdmin
        );
        ensure!(
            picture_type(bytes).is_some(),
            "the picture must be a JPEG or a PNG"
        );
        ensure!(
            bytes.len() <= PICTURE_BYTES,
            "the picture may have 1 MiB at most"
        );
        // A fetch that is under way would save the old picture over this one.
        let _turn = self.fetching_picture.lock().await;
        self.save_picture(bytes).await?;
        let hash = site::picture_hash(bytes);
        self.edit_marks(move |_, marks| {
            marks.set_picture(Some(hash));
            Ok(())
        })
        .await
    }

    async fn wanted_picture(&self) -> Result<Option<PictureHash>> {
        (self.host.node(|node| Site::of(node).picture?.hash)).await
    }

    /// The picture of the site, which is fetched from an admin if this host lacks it.
    pub async fn picture(&self) -> Result<Vec<u8>> {
        let _turn = self.fetching_picture.lock().await;
        let hash = self
            .wanted_picture()
            .await?
            .context("there is no picture of the site")?;
        if let Some(bytes) = self.held_picture(hash).await {
            return Ok(bytes);
        }
        let admins = self.host.node(|node| {
            let is_source = |member: &&meshcore::Member| {
                member.id != node.me().id
                    && node.policy().is_admin(member.key)
                    && node.presence(crate::linux::sys::now(), member.id).reachable
            };
            Vec::from_iter(node.members().filter(is_source).map(|member| member.ipv4))
        });
        for admin in admins.await? {
            let fetched = responder::fetch_picture(&self.host.tunnel_name()?, admin, hash).await;
            if let Some(bytes) = fetched
                .ok()
                .filter(|bytes| site::picture_hash(bytes) == hash)
            {
                return self.save_picture(&bytes).await.map(|()| bytes);
            }
        }
        bail!("no admin in reach has the picture of the site")
    }
}

pub async fn keep_copies(monitor: Monitor) -> Result<()> {
    let mut held = None;
    loop {
        tokio::time::sleep(COPY_INTERVAL).await;
        if monitor.host.node(|node| node.is_admin()).await? {
            monitor.host.node(site::copy_marks).await?;
            let wanted = monitor.wanted_picture().await?;
            if wanted != held && monitor.picture().await.is_ok() {
                held = wanted;
            }
        }
    }
}

/// An admin's change to how the site and its hosts are shown.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "edit", rename_all = "snake_case")]
pub enum SiteEdit {
    Place {
        member: String,
        place: Option<Place>,
    },
    Visitor {
        member: String,
        visitor: bool,
    },
    /// Without a title, the host is shown under its own again.
    Title {
        member: String,
        title: Option<TypedName>,
    },
    RemovePicture,
}
