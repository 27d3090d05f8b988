//! What a viewer asks for.

use serde_json::{Map, Value};

use super::relevance::UnknownWord;

const FIELDS: [&str; 5] = ["interests", "seconds", "kbps", "bytes", "battery"];
const MOST_INTERESTS: usize = 16;
const LONGEST_INTEREST: usize = 100;
const MOST_SECONDS: f64 = 86_400.0;

#[derive(Clone, Debug)]
pub struct PlanRequest {
    pub interests: Vec<String>,
    pub limits: PlanLimits,
}

/// One that is not set is infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlanLimits {
    pub seconds: f64,
    pub kbps: f64,
    pub bytes: f64,
    /// The seconds of ordinary playback that the battery has left.
    pub battery: f64,
}

#[derive(Debug, serde::Serialize)]
pub struct BadPlanRequest {
    pub error: String,
    pub field: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub suggestions: Vec<String>,
}

impl BadPlanRequest {
    pub fn new(field: &str, fault: impl std::fmt::Display) -> BadPlanRequest {
        BadPlanRequest {
            error: format!("`{field}` {fault}"),
            field: field.to_owned(),
            suggestions: Vec::new(),
        }
    }
}

impl From<UnknownWord> for BadPlanRequest {
    fn from(unknown: UnknownWord) -> BadPlanRequest {
        let bad = BadPlanRequest::new("interests", format_args!("holds the {unknown}"));
        BadPlanRequest { suggestions: unknown.suggestions, ..bad }
    }
}

impl PlanLimits {
    pub fn to_array(self) -> [f64; 4] {
        [self.seconds, self.kbps, self.bytes, self.battery]
    }

    /// The lesser of each.
    pub fn min(self, other: PlanLimits) -> PlanLimits {
        PlanLimits {
            seconds: self.seconds.min(other.seconds),
            kbps: self.kbps.min(other.kbps),
            bytes: self.bytes.min(other.bytes),
            battery: self.battery.min(other.battery),
        }
    }
}

impl PlanRequest {
    pub fn parse(json: &[u8]) -> Result<PlanRequest, BadPlanRequest> {
        let example = r#"must be a JSON object, such as {"interests":["sport"],"seconds":120,"kbps":800}"#;
        let fields: Map<String, Value> =
            serde_json::from_slice(json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json))
                .map_err(|error| BadPlanRequest::new("body", format_args!("{example}: {error}")))?;
        if let Some(unknown) = fields.keys().find(|name| !FIELDS.contains(&name.as_str())) {
            return Err(BadPlanRequest::new(
                unknown,
                format_args!("is no field; they are {}", FIELDS.join(", ")),
            ));
        }
        let optional = |name| match fields.get(name) {
            None | Some(Value::Null) => Ok(None),
            Some(value) => match value.as_f64().filter(|number| *number > 0.0) {
                None => Err(BadPlanRequest::new(name, "must be a number above 0")),
                number => Ok(number),
            },
        };
        let required = |name| optional(name)?.ok_or_else(|| BadPlanRequest::new(name, "is missing"));
        let interests = interests(fields.get("interests"))?;
        let limits = PlanLimits {
            seconds: required("seconds")?,
            kbps: required("kbps")?,
            bytes: optional("bytes")?.unwrap_or(f64::INFINITY),
            battery: optional("battery")?.unwrap_or(f64::INFINITY),
        };
        if limits.seconds > MOST_SECONDS {
            return Err(BadPlanRequest::new("seconds", format_args!("may be at most {MOST_SECONDS}")));
        }
        Ok(PlanRequest { interests, limits })
    }
}

fn interests(value: Option<&Value>) -> Result<Vec<String>, BadPlanRequest> {
    let word = |value: &Value| {
        let word = value.as_str()?.trim();
        (1..=LONGEST_INTEREST).contains(&word.chars().count()).then(|| word.to_owned())
    };
    let list = value.and_then(Value::as_array).filter(|list| (1..=MOST_INTERESTS).contains(&list.len()));
    list.and_then(|list| list.iter().map(word).collect()).ok_or_else(|| {
        let shape =
            format!("1 to {MOST_INTERESTS} words or phrases, each of at most {LONGEST_INTEREST} characters");
        BadPlanRequest::new("interests", format_args!("must be a list of {shape}"))
    })
}
