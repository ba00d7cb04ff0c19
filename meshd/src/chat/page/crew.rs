//! Chat's routes on the organiser's page, which guests do not have.

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::Value;

use crate::chat::supervisor::ChatHandle;
use crate::chat::{ChatRequest, RoomView};
use crate::host::Host;
use crate::host::current::Current;
use crate::web::guard::Answer;
use crate::web::privilege::{Privilege, check};

type Shared = State<(Current<Host>, Current<ChatHandle>)>;

pub fn routes(host: Current<Host>, chat: Current<ChatHandle>) -> Router {
    let for_devices = Router::new().route("/api/rooms", get(rooms).post(join));
    let for_crew = Router::new().route("/api/chat", post(ask_chat));
    Privilege::Device
        .guard(for_devices)
        .merge(Privilege::Chat.guard(for_crew))
        .with_state((host, chat))
}

async fn ask(chat: &Current<ChatHandle>, request: ChatRequest) -> Answer<Value> {
    Ok(Json(chat.open().await?.ask(request).await?))
}

async fn rooms(
    State((_, chat)): Shared,
    Extension(privilege): Extension<Privilege>,
) -> Answer<Vec<RoomView>> {
    let mut rooms = chat.open().await?.rooms().await?;
    rooms.retain(|room| privilege > Privilege::Device || room.is_public());
    Ok(Json(rooms))
}

#[derive(Deserialize)]
struct Room {
    room: String,
}

/// A device has its host join, and so may choose only among the rooms that members are in.
async fn join(
    State((host, chat)): Shared,
    Extension(privilege): Extension<Privilege>,
    Json(Room { room }): Json<Room>,
) -> Answer<String> {
    let rooms = chat.open().await?.rooms().await?;
    if !rooms
        .iter()
        .any(|known| known.is_public() && known.name == room)
    {
        check(privilege, Privilege::Chat)?;
    }
    ask(&chat, ChatRequest::Join { room: room.clone() })
        .await
        .map(drop)?;
    host.get()?.directory.note_room_title(&room).await?;
    Ok(Json(chat.open().await?.room(room).await?.key))
}

/// Takes the requests of the command line's chat, with the same rights.
async fn ask_chat(
    State((_, chat)): Shared,
    Extension(privilege): Extension<Privilege>,
    Json(request): Json<ChatRequest>,
) -> Answer<Value> {
    if matches!(request, ChatRequest::Order(_)) {
        check(privilege, Privilege::Root)?;
    }
    ask(&chat, request).await
}
