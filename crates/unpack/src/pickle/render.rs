//! Writes a pickle's objects as JSON. Dates, decimals, UUIDs and sets look as they print. Any other
//! object has its `class`, its `arguments` and its attributes.

use serde_json::{Map, Value};

use super::graph::{Graph, Node, NodeId, Object};
use crate::json::{JsonBuilder, Parsed, Problem, hex, integer};

impl Graph<'_> {
    pub(super) fn render(&self, id: NodeId, builder: &mut JsonBuilder) -> Parsed {
        builder.item(|builder| match &self.nodes[id] {
            Node::Scalar(value) => Ok(value.clone()),
            Node::Long(bytes) => builder.spend(3 * bytes.len()).map(|()| long(bytes)),
            Node::Bytes(bytes) => builder.string(bytes),
            Node::Global(module, name) => builder.string(format!("{module}.{name}").as_bytes()),
            Node::List(items) => self.list(items, builder),
            Node::Dict(members) => self.extend(Map::new(), members, builder).map(Value::Object),
            Node::Object(object) => match self.well_known(object, builder) {
                Some(rendered) => rendered,
                None => self.instance(object, builder),
            },
        })
    }

    fn list(&self, items: &[NodeId], builder: &mut JsonBuilder) -> Parsed {
        items.iter().map(|&item| self.render(item, builder)).collect()
    }

    fn extend(
        &self,
        mut object: Map<String, Value>,
        members: &[NodeId],
        builder: &mut JsonBuilder,
    ) -> Result<Map<String, Value>, Problem> {
        for &[key, value] in members.as_chunks().0 {
            let (key, value) = (self.render(key, builder)?, self.render(value, builder)?);
            builder.insert(&mut object, key, value)?;
        }
        Ok(object)
    }

    fn instance(&self, object: &Object, builder: &mut JsonBuilder) -> Parsed {
        let mut fields = Map::from_iter([("class".into(), self.render(object.class, builder)?)]);
        if self.items(object.arguments).is_none_or(|arguments| !arguments.is_empty()) {
            fields.insert("arguments".into(), self.render(object.arguments, builder)?);
        }
        if !object.items.is_empty() {
            fields.insert("items".into(), self.list(&object.items, builder)?);
        }
        match object.state.map(|state| (state, &self.nodes[state])) {
            Some((_, Node::Dict(members))) => fields = self.extend(fields, members, builder)?,
            Some((state, _)) => _ = fields.insert("state".into(), self.render(state, builder)?),
            None => {}
        }
        self.extend(fields, &object.members, builder).map(Value::Object)
    }

    fn items(&self, id: NodeId) -> Option<&[NodeId]> {
        if let Node::List(items) = &self.nodes[id] { Some(items) } else { None }
    }

    /// The module and name that an object was made by, and the arguments.
    fn call(&self, object: &Object) -> Option<(&str, &str, &[NodeId])> {
        let Node::Global(module, name) = self.nodes[object.class] else { return None };
        Some((module, name, self.items(object.arguments)?))
    }

    fn well_known(&self, object: &Object, builder: &mut JsonBuilder) -> Option<Parsed> {
        let text = match self.call(object)? {
            ("builtins" | "__builtin__", "set" | "frozenset" | "bytearray", &[only])
            | ("decimal", "Decimal", &[only]) => return Some(self.render(only, builder)),
            ("collections", "OrderedDict" | "defaultdict", [] | [_]) => {
                return Some(self.extend(Map::new(), &object.members, builder).map(Value::Object));
            }
            ("datetime", "date", &[packed]) => date(self.packed(packed)?.first_chunk()?),
            ("datetime", "datetime", &[packed, ref zone @ ..]) => {
                let packed = self.packed(packed)?;
                let (day, &[hour, minute, second, a, b, c]) = packed.split_first_chunk()? else {
                    return None;
                };
                let fraction = match u32::from_be_bytes([0, a, b, c]) {
                    0 => String::new(),
                    micros => format!(".{micros:06}"),
                };
                let zone = zone.first().map_or(Some(String::new()), |&zone| self.zone(zone))?;
                format!("{}T{hour:02}:{minute:02}:{second:02}{fraction}{zone}", date(day))
            }
            ("uuid", "UUID", []) => self.uuid(object.state?)?,
            _ => return None,
        };
        Some(builder.string(text.as_bytes()))
    }

    /// The few bytes of a date. Protocol 2 spells them as text to be encoded in Latin-1.
    fn packed(&self, id: NodeId) -> Option<Vec<u8>> {
        match &self.nodes[id] {
            Node::Bytes(bytes) => (bytes.len() <= 10).then(|| bytes.to_vec()),
            Node::Object(object) => {
                let ("_codecs", "encode", &[text, _]) = self.call(object)? else { return None };
                self.text(text)?.chars().map(|c| u8::try_from(c).ok()).collect()
            }
            _ => None,
        }
    }

    /// A fixed offset, or the name of a zone in brackets.
    fn zone(&self, id: NodeId) -> Option<String> {
        let Node::Object(zone) = &self.nodes[id] else { return None };
        let first = self.items(zone.arguments)?.first().map(|&id| (id, &self.nodes[id]));
        let offset = match (self.call(zone), first) {
            (Some(("pytz", "_UTC", _)), _) => 0,
            (Some(("datetime", "timezone", _)), Some((_, Node::Object(offset)))) => {
                let (_, "timedelta", &[days, seconds, _]) = self.call(offset)? else { return None };
                self.number(days)? * 86_400 + self.number(seconds)?
            }
            _ => return Some(format!("[{}]", self.text(first?.0)?)),
        };
        let (sign, minutes) = (if offset < 0 { '-' } else { '+' }, offset.abs() / 60);
        Some(format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60))
    }

    fn number(&self, id: NodeId) -> Option<i64> {
        if let Node::Scalar(number) = &self.nodes[id] { number.as_i64() } else { None }
    }

    fn uuid(&self, state: NodeId) -> Option<String> {
        let Node::Dict(members) = &self.nodes[state] else { return None };
        let Node::Long(bytes) = self.nodes[*members.get(1)?] else { return None };
        let number = bytes.iter().take(16).rfold(0, |high, &byte| high << 8 | u128::from(byte));
        let mut digits = format!("{number:032x}");
        [20, 16, 12, 8].into_iter().for_each(|at| digits.insert(at, '-'));
        Some(digits)
    }
}

/// The top bit of the month marks the repeated hour at the end of summer time.
fn date(&[high, low, month, day]: &[u8; 4]) -> String {
    format!("{:04}-{:02}-{day:02}", u16::from_be_bytes([high, low]), month & 0x7f)
}

/// An integer of over 128 bits is written in hex, in two's complement.
fn long(bytes: &[u8]) -> Value {
    if bytes.len() > 16 {
        return hex(&Vec::from_iter(bytes.iter().rev().copied())).into();
    }
    let sign = if bytes.last().is_some_and(|last| *last >= 0x80) { -1 } else { 0 };
    integer(bytes.iter().rfold(sign, |high, &byte| high << 8 | i128::from(byte)))
}
