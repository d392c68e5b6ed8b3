//! Parses an HLS playlist to find whether it is live, and which files make up its title.

use std::{cell::Cell, iter};

use serde::{Deserialize, Serialize};
use url::{Position, Url};

use crate::policy::{Seconds, TitleId};

/// The shortest duration of a segment. An initialisation segment (`EXT-X-MAP`) counts as this long,
/// so that it has a position in its title.
const MIN_SECONDS: Seconds = 0.01;
const MAX_SECONDS: Seconds = 1e5;
/// Limits on a playlist's lines and on the total length of its URLs. Ten hours of one-second
/// segments fit within both.
const MAX_LINES: usize = 100_000;
const MAX_NAMES_BYTES: usize = 4 << 20;

pub enum ParsedPlaylist {
    /// The playlist may still grow, cannot be parsed, or lists too much. It is not cached.
    Live,
    /// A master playlist, with the targets of its variants.
    Master(Vec<String>),
    OnDemand(Playlist),
}

/// A file's position in a playlist. This type is part of the on-disk format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub playlist: String,
    pub title: TitleId,
    pub title_seconds: Seconds,
    pub number: usize,
    pub start: Seconds,
    pub seconds: Seconds,
}

pub struct Playlist {
    pub target: String,
    pub title: TitleId,
    pub seconds: Seconds,
    /// Each file's target, and its start and end. Files on other hosts are left out.
    pub files: Vec<(String, [Seconds; 2])>,
}

impl ParsedPlaylist {
    pub fn parse(target: &str, text: &[u8]) -> Self {
        if memchr::memchr_iter(b'\n', text).count() > MAX_LINES {
            return Self::Live;
        }
        let names_bytes = Cell::new(0);
        let base = Url::parse(&format!("http://proxy.invalid{target}")).ok();
        let resolve = |uri: &str| {
            let url = base
                .as_ref()
                .filter(|_| names_bytes.get() <= MAX_NAMES_BYTES)?
                .join(uri.trim())
                .ok()?;
            names_bytes.update(|total| total + url.as_str().len());
            (url.origin() == base.as_ref()?.origin())
                .then(|| url[Position::BeforePath..Position::AfterQuery].to_owned())
        };
        // The parser ignores a last line that does not end in a newline.
        let text = [text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text), b"\n"].concat();
        let list = match m3u8_rs::parse_playlist_res(&text) {
            Ok(m3u8_rs::Playlist::MasterPlaylist(list)) => {
                let others =
                    list.alternatives.iter().filter_map(|alternative| alternative.uri.as_deref());
                let uris = list.variants.iter().map(|variant| variant.uri.as_str()).chain(others);
                return Self::Master(uris.filter_map(resolve).collect());
            }
            Ok(m3u8_rs::Playlist::MediaPlaylist(list)) if list.end_list => list,
            _ => return Self::Live,
        };
        let (mut files, mut seconds) = (Vec::<(String, [Seconds; 2])>::new(), 0.0);
        for (uri, duration) in list.segments.iter().flat_map(|segment| {
            let setup = segment.map.iter().map(|map| (&map.uri, 0.0));
            setup.chain(iter::once((&segment.uri, Seconds::from(segment.duration))))
        }) {
            let start = seconds;
            seconds += if duration.is_nan() {
                MIN_SECONDS
            } else {
                duration.clamp(MIN_SECONDS, MAX_SECONDS)
            };
            match (resolve(uri), files.last_mut()) {
                // Consecutive byte ranges of one file are merged.
                (Some(file), Some((last, [_, end]))) if file == *last => *end = seconds,
                (Some(file), _) => files.push((file, [start, seconds])),
                (None, _) => {}
            }
        }
        if names_bytes.get() > MAX_NAMES_BYTES {
            return Self::Live;
        }
        // The id is derived from the files, so that playlists whose URLs differ for each viewer are
        // one title.
        let title = TitleId::of(files.iter().map(|(file, _)| file.as_str()));
        Self::OnDemand(Playlist { target: target.into(), title, seconds, files })
    }
}

impl Playlist {
    pub fn segment(&self, number: usize) -> Segment {
        let [start, end] = self.files[number].1;
        let (playlist, title, title_seconds) = (self.target.clone(), self.title, self.seconds);
        Segment { playlist, title, title_seconds, number, start, seconds: end - start }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\na.ts\n#EXTINF:2,\nhttp://ads.test/b.ts\n\
        #EXTINF:4.0,名\n#EXT-X-BYTERANGE:9@0\n../c.ts?v=1\n#EXTINF:1,\n#EXT-X-BYTERANGE:9\n../c.ts?v=1\n#EXT-X-ENDLIST";

    #[test]
    fn a_playlist_on_demand_places_its_files_however_it_was_saved() {
        for text in [TEXT.to_owned(), format!("\u{feff}{}\r\n\r\n", TEXT.replace('\n', "\r\n"))] {
            let ParsedPlaylist::OnDemand(list) =
                ParsedPlaylist::parse("/film/hd/index.m3u8?t=1", text.as_bytes())
            else {
                panic!("{text:?}")
            };
            let files =
                [("/film/hd/a.ts".into(), [0.0, 6.0]), ("/film/c.ts?v=1".into(), [8.0, 13.0])];
            assert_eq!((list.files, list.seconds), (files.into(), 13.0));
        }
    }

    #[test]
    fn a_playlist_with_no_end_is_live_and_a_master_lists_its_variants() {
        for text in [
            &TEXT.replace("#EXT-X-ENDLIST", ""),
            "<html>",
            "",
            &TEXT.replace("a.ts\n", &"a\nb\n".repeat(MAX_LINES)),
        ] {
            assert!(
                matches!(ParsedPlaylist::parse("/a.m3u8", text.as_bytes()), ParsedPlaylist::Live),
                "{text}"
            );
        }
        let master =
            ParsedPlaylist::parse("/f/a.m3u8", b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhd.m3u8");
        assert!(matches!(master, ParsedPlaylist::Master(variants) if variants == ["/f/hd.m3u8"]));
    }
}
