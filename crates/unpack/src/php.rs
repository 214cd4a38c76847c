//! PHP's `serialize`, and its sessions, which are `name|VALUE` for one variable after another.

use phpserz::{ErrorKind, PhpParser, PhpToken};
use serde_json::{Map, Value, json};

use crate::json::{JsonBuilder, Parsed, Problem, float};

/// The longest name of a session's variable that is looked for.
const NAME_BYTES: usize = 64;

fn starts_a_value(bytes: &[u8]) -> bool {
    matches!(bytes, [b'a' | b'O' | b'C' | b's', b':', b'0'..=b'9', ..] | [b'N', b';', ..])
        || matches!(bytes, [b'i' | b'd' | b'b', b':', b'0'..=b'9' | b'-', ..])
}

/// The name of a session's next variable, and what follows it.
fn variable(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let bar = bytes.iter().take(NAME_BYTES).position(|&byte| byte == b'|')?;
    let (name, rest) = (&bytes[..bar], &bytes[bar + 1..]);
    let is_name = name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(byte));
    (is_name && starts_a_value(rest)).then_some((name, rest))
}

pub(crate) fn is_likely(value: &[u8]) -> bool {
    // A key such as `a:1` or `s:42` is text.
    (starts_a_value(value) || variable(value).is_some()) && value.contains(&b';')
        || value == b"a:0:{}"
}

pub(crate) fn parse(mut rest: &[u8], builder: &mut JsonBuilder) -> Parsed {
    if starts_a_value(rest) {
        let value = take(&mut rest, builder)?;
        return if rest.is_empty() { Ok(value) } else { Err(Problem::Damaged) };
    }
    let mut session = Map::new();
    while !rest.is_empty() {
        let name;
        (name, rest) = variable(rest).ok_or(Problem::Damaged)?;
        let (name, value) = (builder.string(name)?, take(&mut rest, builder)?);
        builder.insert(&mut session, name, value)?;
    }
    Ok(session.into())
}

fn take(rest: &mut &[u8], builder: &mut JsonBuilder) -> Parsed {
    let mut parser = PhpParser::new(rest);
    let value = read(&mut parser, builder)?;
    *rest = rest.get(parser.position()..).unwrap_or_default();
    Ok(value)
}

fn token<'a>(parser: &mut PhpParser<'a>) -> Result<PhpToken<'a>, Problem> {
    parser.read_token().map_err(|error| match error.kind() {
        ErrorKind::Eof => Problem::CutShort,
        _ => Problem::Damaged,
    })
}

fn read(parser: &mut PhpParser, builder: &mut JsonBuilder) -> Parsed {
    builder.item(|builder| match token(parser)? {
        PhpToken::Null => Ok(Value::Null),
        PhpToken::Boolean(truth) => Ok(truth.into()),
        PhpToken::Integer(number) => Ok(number.into()),
        PhpToken::Float(number) => Ok(float(number)),
        PhpToken::String(text) => builder.string(text.as_bytes()),
        PhpToken::Array { elements } => {
            let members = members(parser, elements, Map::new(), builder)?;
            let is_list = members.keys().zip(0_usize..).all(|(key, n)| key.parse() == Ok(n));
            Ok(if is_list { members.into_values().collect() } else { members.into() })
        }
        PhpToken::Object { class, properties } => {
            let named = Map::from_iter([("class".into(), builder.string(class.as_bytes())?)]);
            members(parser, properties, named, builder).map(Value::Object)
        }
        PhpToken::CustomObject { class, payload } => {
            let class = builder.string(class.as_bytes())?;
            Ok(json!({ "class": class, "data": builder.string(payload.as_bytes())? }))
        }
        PhpToken::Reference { id, .. } => Ok(json!({ "reference": id })),
        PhpToken::End => Err(Problem::Damaged),
    })
}

fn members(
    parser: &mut PhpParser,
    count: u32,
    mut object: Map<String, Value>,
    builder: &mut JsonBuilder,
) -> Result<Map<String, Value>, Problem> {
    for _ in 0..count {
        let key = match token(parser)? {
            PhpToken::Integer(number) => number.into(),
            // A private property's name starts with that of its class.
            PhpToken::String(name) => builder.string(name.to_property().as_bytes())?,
            _ => return Err(Problem::Damaged),
        };
        let value = read(parser, builder)?;
        builder.insert(&mut object, key, value)?;
    }
    if token(parser)? == PhpToken::End { Ok(object) } else { Err(Problem::Damaged) }
}
