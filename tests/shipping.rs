//! What is shipped repeats facts from elsewhere in the tree. These tests fail when the two part.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const RECIPES: &str = "yocto/meta-vedge/recipes-multimedia/vedge";

fn read(path: &str) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

/// The first `KEY = "VALUE"` of a TOML text.
fn quoted<'a>(toml: &'a str, key: &str) -> Option<&'a str> {
    toml.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(" = \"")?.strip_suffix('"'))
}

/// The recipe is named for the crate's version.
fn recipe() -> String {
    let manifest = read("Cargo.toml");
    read(&format!("{RECIPES}/vedge_{}.bb", quoted(&manifest, "version").expect("a version")))
}

fn directive(unit: &str, key: &str) -> String {
    let text = read(&format!("systemd/{unit}"));
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("{unit} has no {key}=")).to_owned()
}

/// A setting's default by the manual, which another test holds to the code.
fn default_of(setting: &str) -> String {
    let (manual, start) = (read("docs/settings.md"), format!("| `{setting}` | `"));
    let value = manual.lines().find_map(|line| line.strip_prefix(&start)?.split('`').next());
    value.unwrap_or_else(|| panic!("{setting} has no default")).to_owned()
}

#[test]
fn the_yocto_crate_list_equals_the_lock_file() {
    let mut locked = BTreeSet::new();
    for package in read("Cargo.lock").split("[[package]]").filter(|text| quoted(text, "source").is_some()) {
        let [name, version, checksum] = ["name", "version", "checksum"].map(|key| {
            quoted(package, key).unwrap_or_else(|| panic!("Yocto fetches only released crates: {package}"))
        });
        locked.insert(format!("crate://crates.io/{name}/{version}"));
        locked.insert(format!("SRC_URI[{name}-{version}.sha256sum] = \"{checksum}\""));
    }
    assert!(locked.iter().any(|line| line.contains("/tokio/")), "Cargo.lock was not understood");

    let listed: BTreeSet<String> = read(&format!("{RECIPES}/vedge-crates.inc"))
        .lines()
        .map(|line| line.trim_matches([' ', '\\']).to_owned())
        .filter(|line| line.starts_with("crate://") || line.starts_with("SRC_URI["))
        .collect();
    let apart: Vec<_> = locked.symmetric_difference(&listed).collect();
    assert!(apart.is_empty(), "run `make yocto-crates`; only one side has {apart:#?}");
}

/// The paths that the Rust files under `folder` embed, outside their tests.
fn embedded_under(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(folder).expect("a folder").map(|entry| entry.expect("an entry").path()) {
        if path.is_dir() {
            found.extend(embedded_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).expect("a source file");
            let code = text.split("#[cfg(test)]\nmod tests").next().unwrap_or_default();
            let calls = ["include_str!(", "include_bytes!("].map(|call| code.split(call).skip(1));
            let names = calls.into_iter().flatten().filter_map(|rest| rest.split('"').nth(1));
            found.extend(names.filter_map(|name| folder.join(name).canonicalize().ok()));
        }
    }
    found
}

#[test]
fn the_recipe_takes_every_file_that_the_binary_is_made_of() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).canonicalize().expect("the checkout");
    let recipe = recipe();
    let taken: Vec<_> =
        recipe.lines().filter_map(|line| line.trim().strip_prefix("file://")?.split(';').next()).collect();
    let mut needed = embedded_under(&root.join("src"));
    needed.extend(
        ["src/main.rs", "build.rs"].map(|name| root.join(name)).into_iter().filter(|path| path.exists()),
    );
    needed.retain(|path| !taken.iter().any(|source| path.starts_with(root.join(source))));
    assert!(needed.is_empty(), "the recipe's SRC_URI lacks {needed:#?}");
}

#[test]
fn the_recipe_makes_the_user_that_the_unit_runs_as() {
    let (user, sysusers) = (directive("vedge.service", "User"), read("systemd/vedge.sysusers"));
    assert!(sysusers.lines().any(|line| line.starts_with(&format!("u {user} "))));

    let member = format!("m {user} ");
    let groups: Vec<_> = sysusers.lines().filter_map(|line| line.strip_prefix(&member)).collect();
    let recipe = recipe();
    let useradd = quoted(&recipe, "USERADD_PARAM:${PN}").expect("a user in the recipe");
    assert!(useradd.contains(&format!("--groups {} ", groups.join(","))), "{useradd} lacks {groups:?}");
    assert!(useradd.ends_with(&format!(" {user}")));
}

#[test]
fn the_service_owns_the_folder_where_commands_look() {
    let (folder, user) = (directive("vedge.service", "ReadWritePaths"), directive("vedge.service", "User"));
    assert!(read("src/system/data_dir.rs").contains(&format!("\"{folder}\"")));
    assert!(read("systemd/vedge.tmpfiles").contains(&format!("d {folder} 0750 {user} {user}")));
    assert!(read("yocto/meta-vedge/files/wic/vedge.wks.in").contains(&format!("part {folder} ")));
}

#[test]
fn the_socket_is_on_the_default_port() {
    assert!(default_of("listen").ends_with(&format!(":{}", directive("vedge.socket", "ListenStream"))));
}

#[test]
fn systemd_waits_longer_than_the_daemon_drains() {
    let drain: u32 = default_of("http.drain").trim_end_matches('s').parse().expect("seconds");
    let patience: u32 = directive("vedge.service", "TimeoutStopSec").parse().expect("seconds");
    assert!(patience > drain, "systemd kills after {patience} s, in a drain of {drain} s");
}
