use serde_json::Value;

use super::scan::{MAX_DEPTH, Scanner, Stop};
use super::*;

const SAMPLE: &str = r#" { "a" : [1, -2.5e+3, true, null, {}, [], "x\"\\\u00e9 and a string of some length"], "\u0062":{"c":"d", "e":[{"c":0}]} } "#;

#[test]
fn the_scanner_agrees_with_serde_on_damaged_text_cut_anywhere() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut text = SAMPLE.as_bytes().to_vec();
        for _ in 0..random.usize(0..3) {
            let (at, byte) = (random.usize(2..text.len()), *random.choice(b"{}[]\",:\\ 0-.eu\n\x01t").unwrap());
            text.splice(at..=at, random.bool().then_some(byte));
        }
        let valid = serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok();
        assert_eq!(Json::parse(&text).is_some(), valid, "{}", String::from_utf8_lossy(&text));
        let (mut scanner, mut seen, mut result) = (Scanner::new(2), 0, Err(Stop::Incomplete));
        while result == Err(Stop::Incomplete) && seen < text.len() {
            seen = text.len().min(seen + random.usize(1..20));
            result = scanner.scan(&text[..seen]);
        }
        assert_eq!(result, Scanner::new(0).scan(&text));
    }
}

#[test]
fn the_fast_path_accepts_and_notes_only_what_the_bytewise_scanner_does() {
    let member = r#""k\"\u0079":[{"a":"text, with: [brackets] \n\\","b":-10.5},"s","t",[true,null]],"o":{"p":{"q":0}}"#;
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..40_000 {
        let pad = "x".repeat(random.usize(..70));
        let mut text = format!(r#"{{"{pad}":1,{member},{member}}},{{"next":{:70}"#, "").into_bytes();
        for _ in 0..random.usize(..3) {
            let (at, byte) = (random.usize(1..text.len()), *random.choice(b"{}[]\",:\\ 0-.eu\n\x01t\xa2").unwrap());
            text.splice(at..at + random.usize(..2), random.bool().then_some(byte));
        }
        let (mut keys, mut bytewise) = ([Key::default(); 64], Scanner::new(2));
        if let Some((end, noted)) = compact::scan(&text, 2, &mut keys) {
            accepted += 1;
            let expected = (bytewise.scan_bytewise(&text), bytewise.index());
            assert_eq!((Ok(end), &keys[..noted]), expected, "{}", String::from_utf8_lossy(&text));
        }
    }
    assert!(accepted > 15_000, "{accepted}");
}

#[test]
fn members_are_found_with_and_without_an_index() {
    let text = SAMPLE.trim().as_bytes();
    let mut scanner = Scanner::new(2);
    scanner.scan(text).unwrap();
    for json in [Json::parse(SAMPLE.as_bytes()).unwrap(), Json::scanned(text, &scanner)] {
        assert_eq!(json.members().count(), 2);
        assert_eq!(json.get("b").unwrap().unwrap().text_of("c").unwrap().unwrap(), "d");
        assert!(json.get("c").unwrap().is_none());
        let items: Vec<_> = json.get("a").unwrap().unwrap().items().collect();
        assert_eq!((items.len(), items[1].raw()), (7, &b"-2.5e+3"[..]));
        assert!(items[6].text().unwrap().starts_with("x\"\\é"));
        assert_eq!(json.any(&["b", "e", "c"], &mut |leaf| Ok(leaf.raw() == b"0")), Ok(true));
    }
}

#[test]
fn a_key_given_twice_is_unclear_however_it_is_spelt() {
    let text = br#"{"a":1,"\u0061":2,"b":3}"#;
    assert!(Json::parse(text).unwrap().get("a").is_err());
    assert!(strict::tree(text).unwrap_err().to_string().contains("`a` is given twice"));
    assert!(strict::tree(b"\xef\xbb\xbf{\"a\":{\"a\":1}}").is_ok());
    assert!(strict::tree(b"{\"a\":\"\xff\"}").is_err() && strict::tree(br#"["\ud800"]"#).is_err());
}

#[test]
fn both_readers_have_the_same_nesting_limit() {
    for (depth, fits) in [(MAX_DEPTH, true), (MAX_DEPTH + 1, false)] {
        let text = "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(Json::parse(text.as_bytes()).is_some(), fits);
        assert_eq!(strict::tree(text.as_bytes()).is_ok(), fits);
    }
}

#[test]
fn an_edit_keeps_the_other_members_bytes() {
    let json = Json::parse(br#"{"a": [1.50 ], "b": 2, "c": 3}"#).unwrap();
    assert_eq!(edited(json, &[("b", None), ("c", Some(b"4")), ("d", Some(b"5"))]), br#"{"a":[1.50 ],"c":4,"d":5}"#);
}

#[test]
fn what_fits_a_mould_is_sound_and_has_the_same_keys_and_fixed_parts() {
    fn skeleton(value: &Value) -> Value {
        match value {
            Value::Object(members) => members.iter().map(|(key, value)| (key.clone(), skeleton(value))).collect(),
            Value::Array(items) => items.iter().map(skeleton).collect(),
            _ => Value::Null,
        }
    }
    let known =
        [("", ""), ("{}", r#"{"k":"v"}"#), ("null,", "null,[7],"), (r#""d""#, r#""other""#), ("} }", r#"},"z":"z"}"#)]
            .map(|(from, to)| SAMPLE.trim().replace(from, to).into_bytes());
    let (mut moulds, mut random, mut fitted) = (Moulds::default(), fastrand::Rng::with_seed(4), [0; 5]);
    for (label, object) in known.iter().enumerate() {
        moulds.add(object, &[Json::parse(object).unwrap().first("b").unwrap().span()], label).unwrap();
    }
    let trees = known.each_ref().map(|object| strict::tree(object).unwrap());
    for _ in 0..60_000 {
        let mut text = random.choice(&known).unwrap().clone();
        for _ in 0..random.usize(1..3) {
            let (at, byte) = (random.usize(..text.len()), *random.choice(b"{}[]\",:\\ 0-.eu\n\x01t").unwrap());
            text.splice(at..at + random.usize(..2), random.bool().then_some(byte));
        }
        text.extend([b','; 32]);
        if let Some((length, label)) = moulds.fit(&text) {
            fitted[label] += usize::from(text[..length] != known[label]);
            assert_eq!(Scanner::new(0).scan(&text), Ok(length));
            let found: Value = serde_json::from_slice(&text[..length]).unwrap();
            assert_eq!((skeleton(&found), &found["b"]), (skeleton(&trees[label]), &trees[label]["b"]));
        }
    }
    assert!(fitted.iter().all(|count| *count > 500), "{fitted:?}");
}
