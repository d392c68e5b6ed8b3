//! Reads the order of a title's files and its bitrate from playlists and containers. All of this
//! comes from the origin unverified, so a mistake here may lower the hit ratio but must never
//! change the bytes that are served.
//!
//! | module | job |
//! |---|---|
//! | `container` | the duration of an MP4 or TS file, and the position of an MP4's index |
//! | `playlist` | HLS playlists |

mod container;
mod playlist;

pub use self::{
    container::Container,
    playlist::{ParsedPlaylist, Playlist, Segment},
};
