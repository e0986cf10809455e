//! Finds the end of one JSON value and checks its grammar. It can stop at any byte and go on when
//! more has arrived, and reads no byte more than twice.

use wide::i8x16;

use super::compact;

/// How deep arrays and objects may nest.
pub const MAX_DEPTH: usize = 127;
/// A number is read again from its start if a chunk cuts it, so its length needs a bound.
const MAX_NUMBER_BYTES: usize = 1024;
/// The fast path has room to note this many keys.
const USUAL_KEYS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    Incomplete,
    Broken,
}

/// Where an object's key stands, quotes excluded.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Key {
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) depth: u8,
    pub(super) escaped: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Next {
    KeyOrClose,
    Key,
    RestOfKey,
    Colon,
    ValueOrClose,
    Value,
    RestOfString,
    CommaOrClose,
}

pub struct Scanner {
    next: Next,
    at: usize,
    depth: usize,
    /// Bit `n` is set if the `n`th container outward is an object.
    objects: u128,
    key_start: usize,
    escaped: bool,
    index_depth: usize,
    /// Kept at its length from value to value. The first `noted` keys count.
    index: Vec<Key>,
    noted: usize,
}

impl Scanner {
    /// A scanner that notes the keys down to `index_depth`, so that they are found without a second pass.
    pub fn new(index_depth: usize) -> Self {
        Self {
            next: Next::Value,
            at: 0,
            depth: 0,
            objects: 0,
            key_start: 0,
            escaped: false,
            index_depth,
            index: Vec::new(),
            noted: 0,
        }
    }

    pub fn restart(&mut self) {
        (self.next, self.at, self.depth, self.noted) = (Next::Value, 0, 0, 0);
    }

    /// Whether it has stopped inside a value.
    pub fn is_under_way(&self) -> bool {
        self.at > 0
    }

    pub(super) fn index(&self) -> &[Key] {
        self.index.get(..self.noted).unwrap_or_default()
    }

    /// Returns the offset just past the value. After [`Stop::Incomplete`], call again with the same
    /// bytes and more.
    pub fn scan(&mut self, bytes: &[u8]) -> Result<usize, Stop> {
        if self.at == 0 && bytes.first() == Some(&b'{') {
            if self.index_depth > 0 && self.index.len() < USUAL_KEYS {
                self.index.resize(USUAL_KEYS, Key::default());
            }
            if let Some((end, noted)) = compact::scan(bytes, self.index_depth, &mut self.index) {
                (self.next, self.at, self.noted) = (Next::CommaOrClose, end, noted);
                return Ok(end);
            }
        }
        self.scan_bytewise(bytes)
    }

    pub(super) fn scan_bytewise(&mut self, bytes: &[u8]) -> Result<usize, Stop> {
        let (mut next, mut at, mut depth, mut objects) = (self.next, self.at, self.depth, self.objects);
        // The states stand in the order in which they follow each other, so that a whole member is
        // read in one turn of the loop.
        let stop = 'scan: loop {
            macro_rules! or_stop {
                ($step:expr) => {
                    match $step {
                        Ok(value) => value,
                        Err(stop) => break 'scan stop,
                    }
                };
            }
            if matches!(next, Next::KeyOrClose | Next::Key) {
                match or_stop!(token(bytes, &mut at)) {
                    b'"' => {
                        at += 1;
                        (next, self.key_start, self.escaped) = (Next::RestOfKey, at, false);
                    }
                    b'}' if next == Next::KeyOrClose => next = Next::CommaOrClose,
                    _ => break Stop::Broken,
                }
            }
            if next == Next::RestOfKey {
                or_stop!(rest_of_string(bytes, &mut at, &mut self.escaped));
                if depth <= self.index_depth {
                    let (start, end) = (self.key_start as u32, at as u32 - 1);
                    self.index.truncate(self.noted);
                    self.index.push(Key { start, end, depth: depth as u8, escaped: self.escaped });
                    self.noted += 1;
                }
                next = Next::Colon;
            }
            if next == Next::Colon {
                if or_stop!(token(bytes, &mut at)) != b':' {
                    break Stop::Broken;
                }
                at += 1;
                next = Next::Value;
            }
            if matches!(next, Next::ValueOrClose | Next::Value) {
                let byte = or_stop!(token(bytes, &mut at));
                if byte == b'"' {
                    at += 1;
                    next = Next::RestOfString;
                } else if byte == b'{' || byte == b'[' {
                    if depth == MAX_DEPTH {
                        break Stop::Broken;
                    }
                    (at, depth, objects) = (at + 1, depth + 1, objects << 1 | u128::from(byte == b'{'));
                    next = if byte == b'{' { Next::KeyOrClose } else { Next::ValueOrClose };
                    continue;
                } else {
                    if byte != b']' || next == Next::Value {
                        at += or_stop!(scalar(bytes.get(at..).unwrap_or_default()));
                    }
                    next = Next::CommaOrClose;
                }
            }
            if next == Next::RestOfString {
                or_stop!(rest_of_string(bytes, &mut at, &mut self.escaped));
            }
            next = Next::CommaOrClose;
            loop {
                if depth == 0 {
                    (self.next, self.at, self.depth) = (next, at, depth);
                    return Ok(at);
                }
                let (byte, in_object) = (or_stop!(token(bytes, &mut at)), objects & 1 == 1);
                at += 1;
                if byte == b',' {
                    next = if in_object { Next::Key } else { Next::Value };
                    break;
                }
                if byte != if in_object { b'}' } else { b']' } {
                    break 'scan Stop::Broken;
                }
                (depth, objects) = (depth - 1, objects >> 1);
            }
        };
        (self.next, self.at, self.depth, self.objects) = (next, at, depth, objects);
        Err(stop)
    }
}

/// Moves past white space and returns the byte that follows it.
#[inline(always)]
pub fn token(bytes: &[u8], at: &mut usize) -> Result<u8, Stop> {
    loop {
        let byte = *bytes.get(*at).ok_or(Stop::Incomplete)?;
        if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
            return Ok(byte);
        }
        *at += 1;
    }
}

/// The end of the string, number or literal that starts at `at`.
#[inline(always)]
pub(super) fn plain_value(bytes: &[u8], mut at: usize) -> Result<usize, Stop> {
    if bytes.get(at) != Some(&b'"') {
        return scalar(bytes.get(at..).unwrap_or_default()).map(|length| at + length);
    }
    at += 1;
    rest_of_string(bytes, &mut at, &mut false).map(|()| at)
}

/// Moves past the closing quote of a string that `at` is inside of.
#[inline(always)]
pub(super) fn rest_of_string(bytes: &[u8], at: &mut usize, escaped: &mut bool) -> Result<(), Stop> {
    loop {
        while let Some(block) = bytes.get(*at..).and_then(<[u8]>::first_chunk::<16>) {
            let special = specials(block);
            if special != 0 {
                *at += special.trailing_zeros() as usize;
                break;
            }
            *at += 16;
        }
        let byte = *bytes.get(*at).ok_or(Stop::Incomplete)?;
        if byte == b'"' {
            *at += 1;
            return Ok(());
        }
        *escaped |= byte == b'\\';
        *at += character(bytes.get(*at..).unwrap_or_default())?;
    }
}

/// A bit for each quote, backslash and control character.
#[inline(always)]
pub(super) fn specials(block: &[u8; 16]) -> u32 {
    let block = i8x16::new(block.map(u8::cast_signed));
    // This turns the quote and the controls, and nothing else, into the 33 lowest signed bytes.
    let lowered = block ^ i8x16::splat(0x82_u8.cast_signed());
    (lowered.simd_lt(i8x16::splat(i8::MIN + 33)) | block.simd_eq(i8x16::splat(b'\\'.cast_signed()))).to_bitmask()
}

/// The length of the escape or plain byte with which `bytes` starts.
fn character(bytes: &[u8]) -> Result<usize, Stop> {
    match bytes {
        [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => Ok(2),
        [b'\\', b'u', digits @ ..] => match digits.first_chunk::<4>() {
            Some(digits) if digits.iter().all(u8::is_ascii_hexdigit) => Ok(6),
            None if digits.iter().all(u8::is_ascii_hexdigit) => Err(Stop::Incomplete),
            _ => Err(Stop::Broken),
        },
        [] | [b'\\'] => Err(Stop::Incomplete),
        [b'\\' | 0..=0x1f, ..] => Err(Stop::Broken),
        _ => Ok(1),
    }
}

/// The length of the number or literal with which `bytes` starts.
fn scalar(bytes: &[u8]) -> Result<usize, Stop> {
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.');
    let length = bytes.iter().take(MAX_NUMBER_BYTES + 1).take_while(|byte| in_word(byte)).count();
    match bytes.split_at_checked(length) {
        _ if length > MAX_NUMBER_BYTES => Err(Stop::Broken),
        Some((_, [])) | None => Err(Stop::Incomplete),
        Some((b"true" | b"false" | b"null", _)) => Ok(length),
        Some((word, _)) if after_number(word) == Some(&[]) => Ok(length),
        Some(_) => Err(Stop::Broken),
    }
}

fn after_number(word: &[u8]) -> Option<&[u8]> {
    fn after_digits(bytes: &[u8]) -> Option<&[u8]> {
        let count = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
        bytes.get(count..).filter(|_| count > 0)
    }
    let unsigned = word.strip_prefix(b"-").unwrap_or(word);
    let mut rest = unsigned.strip_prefix(b"0").or_else(|| after_digits(unsigned))?;
    if let [b'.', fraction @ ..] = rest {
        rest = after_digits(fraction)?;
    }
    match rest {
        [b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..] => after_digits(exponent),
        _ => Some(rest),
    }
}
