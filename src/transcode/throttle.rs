//! Holding back background layer work while the box is hot, busy or short of memory.

use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::system::resources::Machine;

/// Work resumes only this many degrees below the limit, or it would start and stop each moment.
const COOLING: f32 = 5.0;
/// Likewise for load and memory, as a share of the limit.
const SLACK: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ThrottleReason {
    Heat,
    Load,
    Memory,
}

impl ThrottleReason {
    /// `before` is the reason at the last look.
    pub fn of(
        machine: &Machine,
        settings: &Settings,
        before: Option<ThrottleReason>,
    ) -> Option<ThrottleReason> {
        let slack = |throttle| f64::from(u8::from(before == Some(throttle)));
        let hottest = settings.max_heat.0 as f32 - COOLING * slack(ThrottleReason::Heat) as f32;
        let busiest = f64::from(settings.max_load.0) * (1.0 - SLACK * slack(ThrottleReason::Load));
        let least_memory = settings.min_memory.0 as f64 * (1.0 + SLACK * slack(ThrottleReason::Memory));
        let strains = [
            (ThrottleReason::Heat, machine.celsius.is_some_and(|celsius| celsius >= hottest)),
            (ThrottleReason::Load, machine.load * 100.0 / machine.cores as f64 >= busiest),
            (ThrottleReason::Memory, (machine.memory_available_bytes as f64) < least_memory),
        ];
        strains.into_iter().find_map(|(throttle, applies)| applies.then_some(throttle))
    }

    /// Whether a job that is running waits too. Waiting would free none of its memory.
    pub fn pauses(self) -> bool {
        self != ThrottleReason::Memory
    }

    pub fn name(self) -> &'static str {
        match self {
            ThrottleReason::Heat => "heat",
            ThrottleReason::Load => "load",
            ThrottleReason::Memory => "memory",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Pairs;

    #[test]
    fn work_stops_at_a_limit_and_resumes_well_below_it() {
        let settings = Settings::new(&Pairs::new()).unwrap();
        let calm = Machine {
            memory_bytes: 1 << 30,
            memory_available_bytes: 1 << 29,
            load: 1.0,
            cores: 4,
            celsius: None,
        };
        let mut throttle = None;
        let heats = [79.0, 80.0, 76.0, 74.0].map(|celsius| {
            throttle = ThrottleReason::of(&Machine { celsius: Some(celsius), ..calm }, &settings, throttle);
            throttle.is_some()
        });
        assert_eq!(heats, [false, true, true, false]);
        assert_eq!(
            ThrottleReason::of(&Machine { load: 40.0, ..calm }, &settings, None),
            Some(ThrottleReason::Load)
        );
        assert_eq!(
            ThrottleReason::of(&Machine { memory_available_bytes: 1 << 20, ..calm }, &settings, None),
            Some(ThrottleReason::Memory)
        );
    }
}
