//! What playlists and containers tell of a title's order and bitrate. All of it is the origin's
//! word, so a mistake here may cost hits and never bytes.

mod container;
mod playlist;

pub use self::{
    container::Container,
    playlist::{Listing, Playlist, Segment},
};
