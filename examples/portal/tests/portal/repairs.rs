//! Guides that are not well-formed XML, or not quite XMLTV. Each repair is reported.

use super::*;

/// Imports a guide with `written` between `<title>` and `</title>`. Returns the stored title and
/// the import's report.
fn read_title(written: &str) -> (String, String) {
    let portal = Portal::new();
    let (first, next) =
        (programme("a", "0100", "0200", written), programme("a", "0200", "0300", "next"));
    let report = portal.import(format!("<tv>{first}<!-- \"it's\" -->{next}</tv>"));
    let rows = portal.rows();
    assert_eq!(rows[1..], ["a|120|180|next|"], "{written}");
    (rows[0]["a|60|120|".len()..rows[0].len() - 1].to_owned(), report)
}

#[test]
fn a_stray_bracket_is_text() {
    for title in [
        "River Story <1>",
        "1 < 2 > 0",
        "I <3 you",
        "Ends with <",
        "<<Film>>",
        "<Live> Football",
        "<真三国无双>",
        "<Don't Look Now>",
        "<a b=\"open quote",
        "<AC/DC> <news@example.org> <>",
        "The <TV> <Programme> <Channel> <Title> <desc>",
        "Over</p>",
        "What<? Wow<! <![CDATA[",
    ] {
        let (stored, report) = read_title(title);
        assert_eq!(stored, title);
        assert_has(&report, "kept a stray < as text");
    }
}

#[test]
fn markup_and_escaped_brackets_need_no_repair() {
    for (written, title) in [
        ("<b>Bold</b> <I>move</i><x/><!-- note --><?php x ?>", "Bold move"),
        ("One<br>two<br />three", "One\ntwo\nthree"),
        ("&lt;1&gt; <![CDATA[</title> & <2>]]> R&amp;B;", "<1> </title> & <2> R&B;"),
    ] {
        let (stored, report) = read_title(written);
        assert_eq!(stored, title);
        assert!(!report.contains("kept") && !report.contains("resolved"), "{report}");
    }
}

#[test]
fn brackets_do_no_harm_in_any_other_place() {
    let portal = Portal::new();
    portal.import(
        "<tv><channel id='<a>'><display-name>A <HD></display-name><icon src='x'></channel> < \
        <programme channel='<a>' start='202608170100' stop='202608170200'>\
        <sub-title>Part <2></sub-title><credits><actor>A <title> B</actor></credits>\
        <title>T</title><desc>Ages <12</desc></programme></tv>",
    );
    assert_eq!(portal.rows(), ["A <HD>|60|120|T|Ages <12"]);
}

#[test]
fn entities_that_were_escaped_twice_are_resolved() {
    for (written, title) in [
        ("a&amp;ensp;b", "a\u{2002}b"),
        ("It&amp;#39;s &amp;#xE9; &amp;#146;", "It's é ’"),
        ("&amp;lt;b&amp;gt;x&amp;lt;/b&amp;gt;", "<b>x</b>"),
        ("Tom &amp;amp;amp; Jerry&amp;nbsp;", "Tom & Jerry"),
        ("&#38;quot;x&#38;quot;", "\"x\""),
        ("<![CDATA[Tom &amp; Jerry]]>", "Tom & Jerry"),
    ] {
        let (stored, report) = read_title(written);
        assert_eq!(stored, title);
        assert_has(&report, "resolved entities that were escaped twice: 1");
    }
    assert_has(&read_title("Q&A").1, "kept a bare & as text: 1");
    assert_has(&read_title("&eacute;").1, "resolved entities of HTML: 1");
}

#[test]
fn junk_around_the_guide_is_skipped_and_does_not_hide_its_encoding() {
    let guide = format!("<tv>{}</tv>", programme("a", "0100", "0200", "Новости"));
    let declared = format!("<?xml version='1.0' encoding='windows-1251'?>\n{guide}");
    let declared = encoding_rs::WINDOWS_1251.encode(&declared).0;
    let warning =
        b"<br />\n<b>Warning</b>: <tvguide> isn't set in <b>/x.php</b> on line <b>3</b><br>";
    for (before, after) in [
        (&warning[..], &b""[..]),
        (&warning.repeat(100), warning),
        (b"HTTP/1.1 200 OK\r\nServer: caf\xe9 \xe9\xe9\xe9\xe9\r\n\r\n", b""),
        (b"<html><body><pre>", b"</pre></body></html>"),
        (b"", b"\ng\xe9n\xe9r\xe9 \xe0 l'\xe9t\xe9 <1 s"),
        (b"", b"\0\0\0\x1a"),
        (b"", b"</tv>"),
        (b"Warning: no <tv> in the cache\n", b""),
    ] {
        for guide in [guide.as_bytes(), &declared] {
            let portal = Portal::new();
            let report = portal.import([before, guide, after].concat());
            assert_eq!(portal.rows(), ["a|60|120|Новости|"]);
            assert_has(&report, "skipped text before or after <tv>");
        }
    }
}

#[test]
fn what_xml_allows_around_a_guide_is_no_junk_and_guides_may_follow_each_other() {
    let prolog = "\u{feff}<?xml version='1.0'?>\n<!-- <tv> --><?xml-stylesheet href='x'?>\n\
        <!DOCTYPE tv [\n<!ELEMENT tv ANY>\n]>\n";
    let guide =
        |id| format!("{prolog}<tv>{}</tv><!-- end -->\n", programme(id, "0100", "0200", "x"));
    let portal = Portal::new();
    let report = portal.import(guide("a") + &guide("b"));
    assert_eq!(portal.rows(), ["a|60|120|x|", "b|60|120|x|"]);
    assert!(!report.contains("skipped"), "{report}");
}

#[test]
fn a_warning_between_programmes_is_skipped() {
    let portal = Portal::new();
    let [first, second] = ["a", "b"].map(|id| programme(id, "0100", "0200", "x"));
    let report = portal.import(format!("<tv>{first}Oops <br><b>Notice</b>: 1 < 2{second}</tv>"));
    assert_eq!(portal.rows(), ["a|60|120|x|", "b|60|120|x|"]);
    assert_has(&report, "skipped text between elements: 1 (first: \"Oops\")");
}

#[test]
fn names_of_elements_and_attributes_may_be_in_any_case() {
    let portal = Portal::new();
    let report = portal.import(
        "<TV><Channel ID='a'><Display-Name>A</display-name></Channel>\
        <PROGRAMME Channel='a' START='202608170100' Stop='202608170230'>\
        <Title>T</Title><DESC>D</Desc></programme></Tv>",
    );
    assert_eq!(portal.rows(), ["A|60|150|T|D"]);
    assert_has(&report, "in lower case: 10 (first: \"TV\")");
}

#[test]
fn ids_that_differ_in_case_are_one_channel_unless_both_are_declared() {
    let declare = |id| format!("<channel id='{id}'><display-name>{id}!</display-name></channel>");
    let portal = Portal::new();
    let report = portal.import(
        [
            "<tv>",
            &declare("One.Example"),
            &programme("one.example", "0100", "0200", "1"),
            &programme("ONE.EXAMPLE", "0200", "0300", "2"),
            &programme("первый", "0100", "0200", "3"),
            &declare("Первый"),
            &programme("Never", "0100", "0200", "4"),
            &programme("never", "0200", "0300", "5"),
            &declare("Both"),
            &programme("Both", "0100", "0200", "6"),
            &programme("both", "0100", "0200", "7"),
            &declare("both"),
            "</tv>",
        ]
        .concat(),
    );
    let expected = [
        "One.Example!|60|120|1|",
        "One.Example!|120|180|2|",
        "Первый!|60|120|3|",
        "Never|60|120|4|",
        "Never|120|180|5|",
        "Both!|60|120|6|",
        "both!|60|120|7|",
    ];
    assert_eq!(portal.rows(), expected);
    assert_has(&report, "on 5 channels");
    assert_has(&report, "differ only in case: 4");
}
