//! A layer shows what a player shows of its source: colours, turn, shape and projection.

use crate::tools::{LAYERS, RICH, Studio, card, position};

/// Orange, with some moving noise in a corner to give the source bytes.
fn orange(size: &str) -> String {
    format!(
        "-f lavfi -i color=0xe06020:s={size}:d=0.4,format=rgb24 -f lavfi -i testsrc2=s=160x90:d=0.4,noise=alls=80:allf=t -filter_complex overlay=format=rgb"
    )
}

/// The colour in the middle, by the file's tags.
fn colour(studio: &Studio, file: &str) -> Vec<u8> {
    let to_rgb = "scale=flags=accurate_rnd+full_chroma_int,format=rgb24,crop=8:8:iw*3/4:ih*3/4,scale=1:1";
    studio.ffmpeg(&format!("-i {file} -frames:v 1 -vf {to_rgb} -f rawvideo -"))
}

fn assert_shows(studio: &Studio, name: &str, wanted: [u8; 3], slack: u8) {
    for layer in LAYERS {
        let shown = colour(studio, layer);
        assert!(
            shown.iter().zip(wanted).all(|(shown, wanted)| shown.abs_diff(wanted) <= slack),
            "{name} {layer}: {shown:?}"
        );
    }
}

#[test]
fn range_and_matrix_follow_the_tags_or_else_the_size_and_codec() {
    let studio = Studio::new();
    let tags = "-colorspace bt709 -color_primaries bt709 -color_trc bt709";
    for (name, size, coding, options) in [
        ("full.mp4", "640x360", "bt709:out_range=pc", format!("{RICH} -pix_fmt yuvj420p {tags}")),
        ("flag.mkv", "640x360", "bt601:out_range=pc", format!("{RICH} -pix_fmt yuvj420p")),
        ("full-422.mov", "640x360", "bt709:out_range=pc", format!("{RICH} -pix_fmt yuvj422p {tags}")),
        ("matrix-only.mp4", "640x360", "bt709", format!("{RICH} -pix_fmt yuv420p -colorspace bt709")),
        ("untagged-sd.mp4", "640x360", "bt601", format!("{RICH} -pix_fmt yuv420p")),
        ("untagged-wide.mp4", "1280x544", "bt709", format!("{RICH} -pix_fmt yuv420p")),
        (
            "vp8.webm",
            "1280x720",
            "bt601",
            "-c:v libvpx -deadline realtime -crf 4 -b:v 20M -pix_fmt yuv420p".into(),
        ),
        ("jpeg.avi", "1280x720", "bt601:out_range=pc", "-c:v mjpeg -q:v 2 -pix_fmt yuvj420p".into()),
    ] {
        studio.ffmpeg(&format!("{},scale=out_color_matrix={coding} {options} {name}", orange(size)));
        studio.layers(name);
        assert_shows(&studio, name, [0xe0, 0x60, 0x20], 4);
    }
}

#[test]
fn hdr_is_tone_mapped() {
    let studio = Studio::new();
    // zimg applies HLG's gamma to each primary, where BT.2100 applies it to luminance. That costs saturation.
    for (transfer, slack) in [("smpte2084", 8), ("arib-std-b67", 18)] {
        // At half of white paper's light it lies under the knee. Between BT.1886 and the layer's 2.2, it comes out so.
        let to_hdr =
            format!("zscale=rin=full:tin=bt709:pin=bt709:t={transfer}:p=bt2020:m=bt2020nc:r=limited:npl=100");
        let tags = format!("-colorspace bt2020nc -color_primaries bt2020 -color_trc {transfer}");
        studio.ffmpeg(&format!(
            "{},format=gbrp,{to_hdr},format=yuv420p10le {RICH} {tags} in.mp4",
            orange("640x360")
        ));
        studio.layers("in.mp4");
        let expected = [0xe0, 0x60, 0x20].map(|level| {
            (255.0 * ((f64::from(level) / 255.0).powf(2.4) * 100.0 / 203.0).powf(1.0 / 2.2)) as u8
        });
        assert_shows(&studio, transfer, expected, slack);
        let video = studio.stream(LAYERS[0], "v");
        assert_eq!(
            [&video["color_space"], &video["color_transfer"], &video["color_primaries"]],
            ["bt709"; 3]
        );
    }
}

/// Matroska whose video has this `Projection`. ffmpeg 5 cannot write one, so it takes the place of a title.
fn projected(studio: &Studio, projection: &[u8]) {
    let title = "x".repeat(60);
    let mut file = studio.ffmpeg(&format!(
        "{} {RICH} -metadata:s:v title={title} -write_crc32 0 -live 1 -f matroska -",
        card("320x180", 1)
    ));
    let element = [&[0x76, 0x70, 0x80 | projection.len() as u8], projection].concat();
    let (at, len) = (position(&file, title.as_bytes()), element.len());
    file[at - 1] -= len as u8;
    file.drain(at..at + len);
    let at = position(&file, b"\xb0\x82\x01\x40");
    file[at - 1] += len as u8;
    file.splice(at..at, element);
    studio.write("in.mkv", file);
}

#[test]
fn matroska_s_roll_turns_the_picture_anticlockwise() {
    let studio = Studio::new();
    projected(&studio, &[&b"\x76\x75\x84"[..], &90f32.to_be_bytes()].concat());
    studio.layers("in.mkv");
    studio.ffmpeg("-noautorotate -i in.mkv -vf transpose=cclock upright.y4m");
    assert_eq!(studio.size(LAYERS[0]), (180, 320));
    let likeness = studio.likeness("upright.y4m", LAYERS[0], (48, 64));
    assert!(likeness > 35.0, "{likeness} dB");
}

#[test]
fn a_sphere_stays_a_sphere() {
    let studio = Studio::new();
    projected(&studio, b"\x76\x71\x81\x01");
    studio.ffmpeg("-i in.mkv -c copy -strict unofficial in.mp4");
    for name in ["in.mkv", "in.mp4"] {
        studio.layers(name);
        for layer in LAYERS {
            assert_eq!(
                studio.stream(layer, "v")["side_data_list"][0]["projection"],
                "equirectangular",
                "{name}"
            );
        }
    }
}

#[test]
fn a_square_stays_square_when_the_shape_changes() {
    let studio = Studio::new();
    let part = |picture: &str, options| {
        studio.ffmpeg(&format!("{picture} {options} -c:v mpeg2video -q:v 2 -f mpegts -"))
    };
    let square = "-f lavfi -i color=s=512x288:d=1,drawbox=176:64:160:160:white:fill,scale=360:288";
    studio.write(
        "in.ts",
        [part(&card("360x288", 1), "-aspect 4:3"), part(square, "-aspect 16:9 -output_ts_offset 1.2")]
            .concat(),
    );
    studio.layers("in.ts");
    let (width, height) = studio.size(LAYERS[0]);
    let frame = &studio.frames(LAYERS[0], (width, height))[45];
    let across = frame[height / 2 * width..][..width].iter().filter(|level| **level > 128).count();
    let down = frame[width / 2..].iter().step_by(width).filter(|level| **level > 128).count();
    assert!(across > 100 && across.abs_diff(down) <= 3, "{across}x{down}");
}
