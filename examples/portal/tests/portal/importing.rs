//! Importing guides with the encodings, compression and defects that published ones have.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use super::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_guide_reads_the_same_however_it_was_saved() {
    let text = "<?xml version='1.0' encoding='ISO-8859-1'?>\n<!DOCTYPE tv SYSTEM 'absent.dtd'>\n<tv>\n\
        <programme channel='é&f' start='202608170900 +0800' stop='20260817030000 BST'>\n\
        <title> Café’s </title><title>Second</title><desc>one\ntwo</desc></programme>\n</tv>\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let latin = encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
    for bytes in [
        gzip(&latin),
        [gzip(&latin[..99]), gzip(&latin[99..])].concat(),
        latin,
        text.into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        let portal = Portal::new();
        portal.import(bytes);
        assert_eq!(portal.rows(), ["é&f|60|120|Café’s|one\ntwo"]);
    }
}

#[test]
fn zstd_is_read_in_several_frames_and_inside_gzip() {
    let text = format!("<tv>{}</tv>", programme("a", "0100", "0200", "new"));
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let (text, skippable_frame) = (text.as_bytes(), b"\x50\x2a\x4d\x18\x02\0\0\0hi");
    for bytes in [
        zstd(text),
        [&skippable_frame[..], &zstd(&text[..20]), &zstd(&text[20..]), &[0; 99]].concat(),
        gzip(&zstd(text)),
    ] {
        let portal = Portal::new();
        portal.import(bytes);
        assert_eq!(portal.rows(), ["a|60|120|new|"]);
    }
}

#[test]
fn entities_are_resolved_and_a_bare_ampersand_is_text() {
    let portal = Portal::new();
    let title =
        "Tom & Jerry; R&B &amp;lt; &#233;&#x41;&eacute; &nosuch; <![CDATA[<&amp;>]]> <i>x</i>&";
    portal.import(format!("<tv>{}</tv>", programme("a", "0100", "0200", title)));
    assert_eq!(portal.rows(), ["a|60|120|Tom & Jerry; R&B < éAé &nosuch; <&> x&|"]);
}

#[test]
fn awkward_programmes_are_kept_and_whatever_is_changed_or_skipped_is_reported() {
    let portal = Portal::new();
    let report = portal.import(
        [
            "<tv>",
            &programme("a", "2350", "0010", "past midnight"),
            "<channel id='a'><display-name>A</display-name></channel><channel id='a'/>",
            "<programme channel='a' start='202608170100'><title>open</title></programme>",
            &programme("a", "0130", "0130", "no length"),
            &programme("a", "0130", "0200", "twice").repeat(2),
            &programme("a", "0500", "0400", "backwards"),
            "<programme channel='undeclared' start='202608170100'/>",
            &programme("a", "9900", "0100", "no such hour"),
            &programme("", "0000", "0100", "no channel"),
            "</tv>",
        ]
        .concat(),
    );
    let expected = [
        "A|60|90|open|",
        "A|90|90|no length|",
        "A|90|120|twice|",
        "A|90|120|twice|",
        "A|300|1430|backwards|",
        "A|1430|1450|past midnight|",
        "undeclared|60|120||",
    ];
    assert_eq!(portal.rows(), expected);
    for line in [
        "Imported 7 programmes on 2 channels",
        "skipped programmes with no usable start or channel: 2 (first: \"no such hour\"",
        "at the next start: 3",
        "a day on: 1",
        "merged repeated channels: 1",
        "no title: 1",
    ] {
        assert!(report.contains(line), "{line} is not in {report}");
    }
}

#[test]
fn a_file_that_cannot_be_used_leaves_the_old_guide() {
    let (portal, good) =
        (Portal::new(), format!("<tv>{}</tv>", programme("a", "0100", "0200", "old")));
    portal.import(&good);
    let russian = format!("<tv>{}</tv>", programme("a", "0100", "0200", "Новости"));
    let russian = encoding_rs::WINDOWS_1251.encode(&russian).0;
    for (bytes, expected_error) in [
        (&good.as_bytes()[..good.len() - 5], "cut short"),
        (&gzip(good.as_bytes())[..40], "gzip"),
        (b"", "not XMLTV"),
        (b"<html>404</html>", "not XMLTV"),
        (b"<tv>\n<programme></tv>", "line 2"),
        (b"<tv><programme channel='a' start='soon'/></tv>", "no programme is usable"),
        (&russian, "--encoding"),
        (&b"<tv/>".repeat(10_001), "over 10000 guides"),
        (b"<tv></tv>", "no channels and no programmes"),
        (
            b"<?xml version='1.0'?>\n<TV generator-info-name='x'/>\n",
            "no channels and no programmes",
        ),
        (b"<tv><channel id='a'/><!-- <programme/> --></tv>", "1 channel(s) but no programmes"),
        (b"<tv><error>Quota exceeded</error></tv>", "no programmes"),
        (&gzip(b"<tv></tv>"), "no programmes"),
        (&gzip(b""), "it is empty"),
        (b" \r\n", "it is empty"),
        (
            b"<!DOCTYPE html><HTML><title>502 Bad Gateway</title>\xe9",
            "HTML page: \"502 Bad Gateway",
        ),
        (b"{\"error\": \"expired\"}", "expired"),
        (b"7z\xbc\xaf\x27\x1c\0\x04", "packed with 7z"),
        (&[good.as_bytes(), &good.as_bytes()[..30]].concat(), "cut short"),
        (&[good.as_bytes(), b"<?xml version='1.0'?>"].concat(), "cut short"),
        (&[&good.as_bytes()[..good.len() - 5], good.as_bytes()].concat(), "before the last one's"),
        (
            &[good.as_bytes(), &good.as_bytes()[4..]].concat(),
            "line 2: a <programme> stands outside",
        ),
        (
            good.replace("</programme>", "<programme start='1'></programme>").as_bytes(),
            "not closed",
        ),
        (good.replace("</title>", "").as_bytes(), "line 1: <title> is not closed"),
        (good.replace("<programme", "programme").as_bytes(), "has no start tag"),
        (good.replace("old", &"<".repeat(100_001)).as_bytes(), "over 100000 parts"),
        (good.replace("<title>", &"<x>".repeat(101)).as_bytes(), "over 100 tags"),
    ] {
        let output = portal.try_import(bytes, &[]);
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && message.contains(expected_error), "{message}");
        assert_eq!(portal.rows(), ["a|60|120|old|"]);
    }
    assert!(portal.try_import(&russian, &["--encoding", "cp1251"]).status.success());
    assert_eq!(portal.rows(), ["a|60|120|Новости|"]);
}

#[test]
fn a_failure_while_writing_leaves_the_old_guide() {
    let portal = Portal::new();
    let guide = |title| {
        format!(
            "<tv>{}{}</tv>",
            programme("a", "0100", "0200", "first"),
            programme("a", "0200", "0300", title)
        )
    };
    portal.import(guide("old"));
    let trigger = "CREATE TRIGGER refuse BEFORE INSERT ON programme WHEN new.title = 'new'
        BEGIN SELECT raise(ABORT, 'refused'); END";
    rusqlite::Connection::open(portal.path("guide.db")).unwrap().execute_batch(trigger).unwrap();
    assert!(!portal.try_import(guide("new"), &[]).status.success());
    assert_eq!(portal.rows(), ["a|60|120|first|", "a|120|180|old|"]);
}
