//! The target of `make fuzz`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| vedge::fuzz::parse(input));
