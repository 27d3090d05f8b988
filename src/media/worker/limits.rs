//! How the worker keeps out of the viewers' way. A sandbox may refuse any of it, and the job goes on.

use std::fs;

use nix::sys::resource::{Resource, setrlimit};

/// Thread stacks and reserved heaps count against the kernel's limit though they are never touched.
const UNTOUCHED: u64 = 512 << 20;

/// Takes the lowest CPU and disk priority, and offers this process first to the out-of-memory killer.
/// A live encode yields to the daemon, but not to other workers.
pub fn yield_to_others(is_live: bool) {
    const IOPRIO_WHO_PROCESS: libc::c_long = 1;
    /// The best-effort class at its lowest level. The idle class can starve for good on a busy disk.
    const BEST_EFFORT_LOWEST: libc::c_long = 2 << 13 | 7;
    const THIS_PROCESS: libc::c_long = 0;
    // SAFETY: both calls take only integers and change only this thread's scheduling.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, if is_live { 3 } else { 19 });
        libc::syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, THIS_PROCESS, BEST_EFFORT_LOWEST);
    }
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    // Started as /proc/self/exe, it would show in `top` as "exe".
    let _ = nix::sys::prctl::set_name(c"vedge-worker");
}

/// A backstop against growth too sudden for [`memory_in_use`] to catch. It sits well above the cap,
/// because a decoder takes a failed allocation for a damaged frame and carries on.
pub fn limit_allocation(cap: u64) {
    let limit = libc::rlim_t::try_from(cap.saturating_mul(2).saturating_add(UNTOUCHED))
        .unwrap_or(libc::RLIM_INFINITY);
    let _ = setrlimit(Resource::RLIMIT_DATA, limit, limit);
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
}

/// Resident anonymous memory, in bytes.
pub fn memory_in_use() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let field = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(field.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Exits without running the libraries' exit handlers under threads that still use them.
pub fn exit_now() -> ! {
    // SAFETY: `_exit` ends the process at once and touches no memory.
    unsafe { libc::_exit(1) }
}
