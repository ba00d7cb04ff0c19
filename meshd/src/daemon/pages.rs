//! The pages, with every feature's routes. They outlast the mesh's restarts.

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Json, Router};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::mesh::Mesh;
use super::status::{findings, status};
use crate::access::devices;
use crate::access::devices::page::DevicesPage;
use crate::access::guests::settings::GuestSettings;
use crate::access::guests::{self, Guests};
use crate::control::reload::Reloader;
use crate::host::current::Current;
use crate::monitor::queries::neighbors;
use crate::monitor::{self, metrics};
use crate::problems::Finding;
use crate::settings::Settings;
use crate::state::StateDir;
use crate::web::assets;
use crate::web::guard::{Answer, Refusal};
use crate::web::organiser::OrganiserPage;
use crate::web::privilege::Privilege;
use crate::{admin, chat};

pub struct Pages {
    mesh: Current<Mesh>,
    pub organiser: Arc<OrganiserPage>,
    pub guests: Arc<Guests>,
    devices: DevicesPage,
}

impl Pages {
    pub fn new(
        state: &StateDir,
        settings: &watch::Sender<Settings>,
        guest_settings: &watch::Sender<GuestSettings>,
        reloader: Reloader,
        mesh: Current<Mesh>,
    ) -> Result<Self> {
        let host = mesh.part(|mesh| &mesh.host);
        let guests = Guests::new(
            guest_settings.clone(),
            settings.subscribe(),
            state.clone(),
            reloader,
            host.clone(),
            mesh.part(|mesh| &mesh.chat),
            mesh.part(|mesh| &mesh.guests),
        )?;
        let shut_out = guests.subnets.subscribe();
        Ok(Self {
            organiser: OrganiserPage::new(settings.clone(), state.clone(), host, shut_out)?.into(),
            guests: guests.into(),
            devices: DevicesPage {
                devices: mesh.part(|mesh| &mesh.devices),
                listening: watch::Sender::default(),
            },
            mesh,
        })
    }

    /// Why a page that should be served is not.
    pub fn problems(&self) -> Vec<String> {
        let pages = [
            &self.organiser.listening,
            &self.guests.listening,
            &self.devices.listening,
        ];
        Vec::from_iter(pages.into_iter().filter_map(|page| page.borrow().problem()))
    }

    pub async fn serve(self: Arc<Self>) {
        // Most hosts never serve a page, and so spare the memory of its routes.
        let routes = || self.routes();
        tokio::join!(
            self.organiser.serve(routes),
            self.guests.serve(),
            self.devices.serve(routes)
        );
    }

    /// What the organiser and devices are served.
    fn routes(self: &Arc<Self>) -> Router {
        let mesh = &self.mesh;
        let chat = mesh.part(|mesh| &mesh.chat);
        let of_all_features = Router::new()
            .route("/api/overview", get(overview))
            .route("/api/doctor", get(doctor))
            .route("/metrics", get(scrape));
        assets::routes(assets::ORGANISERS)
            .merge(
                Privilege::Reader
                    .guard(of_all_features)
                    .with_state(self.clone()),
            )
            .merge(Privilege::Device.guard(chat::page::routes(chat.clone(), self.guests.clone())))
            .merge(chat::page::crew::routes(mesh.part(|mesh| &mesh.host), chat))
            .merge(monitor::routes::routes(mesh.part(|mesh| &mesh.monitor)))
            .merge(admin::routes::routes(mesh.part(|mesh| &mesh.admin)))
            .merge(guests::organiser::routes(self.guests.clone()))
            .merge(devices::organiser::routes(mesh.part(|mesh| &mesh.devices)))
    }
}

type Shared = State<Arc<Pages>>;

async fn overview(
    State(pages): Shared,
    Extension(privilege): Extension<Privilege>,
) -> Answer<Value> {
    let mesh = pages.mesh.get()?;
    let members = mesh.monitor.members().await?;
    let is_admin = mesh.host.node(|node| node.is_admin()).await?;
    let status = status(mesh.clone(), pages.problems()).await?;
    let neighbors = neighbors(&mesh.host).await?;
    let has_guests = pages.guests.has_interface();
    Ok(Json(
        json!({ "rank": privilege, "is_admin": is_admin, "has_guests": has_guests, "status": status, "members": members, "neighbors": neighbors }),
    ))
}

async fn doctor(State(pages): Shared) -> Answer<Vec<Finding>> {
    Ok(Json(findings(pages.mesh.get()?, pages.problems()).await?))
}

async fn scrape(State(pages): Shared) -> Result<impl IntoResponse, Refusal> {
    let status = status(pages.mesh.get()?, pages.problems()).await?;
    let neighbors = neighbors(&pages.mesh.get()?.host).await?;
    let members = pages.mesh.get()?.monitor.members().await?;
    Ok((
        [(header::CONTENT_TYPE, metrics::CONTENT_TYPE)],
        metrics::encode(&status, &neighbors, &members, pages.guests.count())?,
    ))
}
