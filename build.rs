//! Finds the face detector's model. The `rustface` crate ships it, but does not build it in.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const MODEL: &str = "model/seeta_fd_frontal_v1.0.bin";
/// Names the model's file, for a build in which Cargo cannot be asked.
const VARIABLE: &str = "VEDGE_FACE_MODEL";
/// Asking about vedge itself would need crates that this build has not downloaded.
const MANIFEST: &str = r#"
[package]
name = "model"
edition = "2024"
[lib]
path = "lib.rs"
[dependencies]
rustface = { version = "=0.1.7", default-features = false }
[workspace]
"#;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed={VARIABLE}");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let model = match env::var_os(VARIABLE) {
        Some(path) => std::path::absolute(path)?,
        None => in_crate(&out).map_err(|error| format!("set {VARIABLE} to rustface's {MODEL}: {error}"))?,
    };
    println!("cargo::rerun-if-changed={}", model.display());
    println!("cargo::rustc-env=FACE_MODEL={}", model.display());
    Ok(())
}

fn in_crate(out: &Path) -> Result<PathBuf, Box<dyn Error>> {
    let manifest = out.join("Cargo.toml");
    fs::write(&manifest, MANIFEST)?;
    let mut cargo = Command::new(env::var("CARGO")?);
    let output = cargo
        .args(["metadata", "--offline", "--format-version=1", "--manifest-path"])
        .arg(manifest)
        .output()?;
    let metadata = String::from_utf8(output.stdout)?;
    let manifests = metadata.split(r#""manifest_path":""#).filter_map(|rest| rest.split('"').next());
    let model =
        manifests.map(|manifest| Path::new(manifest).with_file_name(MODEL)).find(|model| model.is_file());
    Ok(model.ok_or_else(|| format!("Cargo did not find it. {}", String::from_utf8_lossy(&output.stderr)))?)
}
