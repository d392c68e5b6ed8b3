//! Reads an XMLTV file. Whatever is skipped or repaired is counted in the guide's report.

mod text;
mod time;

use std::{collections::HashMap, path::Path};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use quick_xml::{
    Reader,
    events::{BytesStart, Event},
};

use crate::guide::{Channel, DAY, Guide, HOUR, Programme};

/// Stands for a stop that the file does not give, until the next start is known.
const OPEN: i64 = i64::MAX;
const MAX_ID_BYTES: usize = 1024;

#[derive(clap::Args)]
pub struct Options {
    /// The file's encoding, if it declares none or a wrong one
    #[arg(long, value_parser = |it: &str| Encoding::for_label(it.as_bytes()).ok_or("no such encoding"))]
    encoding: Option<&'static Encoding>,
    /// The zone of times that name none, such as Europe/Paris [default: UTC]
    #[arg(long, value_parser = TimeZone::get)]
    timezone: Option<TimeZone>,
}

/// A child of `<tv>`: its attributes, and the first text of each kind of its own children.
#[derive(Default)]
struct Element {
    attributes: HashMap<String, String>,
    texts: HashMap<String, String>,
}

impl Element {
    fn attribute(&self, name: &str) -> &str {
        self.attributes.get(name).map_or("", String::as_str)
    }

    fn take_text(&mut self, name: &str) -> String {
        self.texts.remove(name).unwrap_or_default()
    }
}

pub fn read(path: &Path, options: &Options) -> Result<Guide> {
    let mut builder =
        Builder { options, guide: Guide::default(), index: HashMap::new(), skipped: 0 };
    let text = text::load(path, options.encoding, &mut builder.guide.report)?;
    let mut reader = Reader::from_str(&text);
    reader.config_mut().allow_dangling_amp = true;
    reader.config_mut().expand_empty_elements = true;
    walk(&mut reader, &mut builder).with_context(|| {
        let read = &text.as_bytes()[..text.len().min(reader.buffer_position() as usize)];
        format!("line {}", 1 + read.iter().filter(|&&byte| byte == b'\n').count())
    })?;
    builder.finish()
}

fn walk(reader: &mut Reader<&[u8]>, builder: &mut Builder<'_>) -> Result<()> {
    let (mut depth, mut has_root) = (0, false);
    let (mut element, mut content) = (Element::default(), String::new());
    loop {
        match reader.read_event()? {
            Event::Start(tag) => {
                depth += 1;
                match depth {
                    1 if tag.local_name().as_ref() == "tv" => has_root = true,
                    1 => bail!("this is not XMLTV, whose root is <tv>"),
                    2 => element = Element { attributes: attributes(&tag)?, ..Element::default() },
                    3 => content.clear(),
                    _ => {}
                }
            }
            Event::End(tag) => {
                match (depth, tag.local_name().as_ref()) {
                    (2, "channel") => builder.declare(&mut element),
                    (2, "programme") => builder.add(&mut element),
                    (2, name) => builder
                        .guide
                        .report
                        .note("skipped unknown elements", || format!("{name:?}")),
                    (3, name) if !content.trim().is_empty() => {
                        element
                            .texts
                            .entry(name.to_owned())
                            .or_insert_with(|| text::tidy(&content));
                    }
                    _ => {}
                }
                depth -= 1;
            }
            Event::Text(part) => content += &part.into_inner(),
            Event::CData(part) => content += &part.into_inner(),
            Event::GeneralRef(name) => {
                content += &text::unescape(&format!("&{};", name.into_inner()))
            }
            Event::Eof if depth > 0 => bail!("the file ends before </tv>; was it cut short?"),
            Event::Eof if !has_root => bail!("this is not XMLTV: it has no <tv>"),
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

fn attributes(tag: &BytesStart<'_>) -> Result<HashMap<String, String>> {
    let mut all = HashMap::new();
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute?;
        all.insert(
            attribute.key.as_ref().to_owned(),
            text::tidy(&text::unescape(&attribute.value)),
        );
    }
    Ok(all)
}

struct Builder<'a> {
    options: &'a Options,
    guide: Guide,
    index: HashMap<String, usize>,
    skipped: usize,
}

impl Builder<'_> {
    /// A channel may be declared late, twice or never.
    fn channel(&mut self, id: &str) -> Option<usize> {
        (1..=MAX_ID_BYTES).contains(&id.len()).then(|| {
            *self.index.entry(id.to_owned()).or_insert_with(|| {
                self.guide.channels.push(Channel {
                    id: id.into(),
                    name: String::new(),
                    utc_offset: None,
                });
                self.guide.channels.len() - 1
            })
        })
    }

    fn declare(&mut self, element: &mut Element) {
        let (name, id) = (element.take_text("display-name"), element.attribute("id"));
        let Some(index) = self.channel(id) else {
            return self
                .guide
                .report
                .note("skipped channels with no usable id", || format!("{name:?}"));
        };
        let known = &mut self.guide.channels[index].name;
        if known.is_empty() {
            *known = name;
        } else {
            self.guide.report.note("merged repeated channels", || format!("{id:?}"));
        }
    }

    fn add(&mut self, element: &mut Element) {
        let (title, description) = (element.take_text("title"), element.take_text("desc"));
        let [id, start, stop] = ["channel", "start", "stop"].map(|name| element.attribute(name));
        let case = || format!("{title:?} on {id:?}, from {start:?} to {stop:?}");
        let [start, stop] = [start, stop].map(|it| time::parse(it, self.options.timezone.as_ref()));
        let Some((start, channel)) = start.and_then(|start| Some((start, self.channel(id)?)))
        else {
            self.skipped += 1;
            return self
                .guide
                .report
                .note("skipped programmes with no usable start or channel", case);
        };
        let report = &mut self.guide.report;
        let stop = match stop.map(|stop| stop.unix) {
            Some(stop) if stop >= start.unix => stop,
            // Grabbers forget to change the date at midnight.
            Some(stop) if (1..DAY / 2).contains(&(stop + DAY - start.unix)) => {
                report.note("moved stops that came before their start a day on", case);
                stop + DAY
            }
            _ => {
                report.note("ended programmes with no usable stop at the next start", case);
                OPEN
            }
        };
        if title.is_empty() {
            report.note("kept programmes with no title", case);
        }
        self.guide.channels[channel].utc_offset.get_or_insert(start.utc_offset);
        self.guide.programmes.push(Programme {
            channel,
            start: start.unix,
            stop,
            title,
            description,
        });
    }

    fn finish(self) -> Result<Guide> {
        let Guide { mut channels, mut programmes, mut report } = self.guide;
        ensure!(self.skipped == 0 || !programmes.is_empty(), "no programme is usable:\n{report}");
        for channel in channels.iter_mut().filter(|channel| channel.name.is_empty()) {
            report.note("named channels with no name by their id", || format!("{:?}", channel.id));
            channel.name.clone_from(&channel.id);
        }
        programmes.sort_by_key(|it| (it.channel, it.start));
        for index in 0..programmes.len() {
            let Programme { channel, start, stop: OPEN, .. } = programmes[index] else { continue };
            let next = programmes
                .get(programmes.partition_point(|it| (it.channel, it.start) <= (channel, start)));
            programmes[index].stop =
                next.filter(|it| it.channel == channel).map_or(start + HOUR, |it| it.start);
        }
        Ok(Guide { channels, programmes, report })
    }
}
