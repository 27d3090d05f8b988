//! Slides and screen recordings, and the text in other video.

use crate::tools::{LAYERS, RICH, Studio, card, items, number, tone};

/// A new page of random marks every four seconds, in lines as dense as text.
const SLIDES: &str = "-f lavfi -i nullsrc=s=426x240:r=1/4:d=16,\
    geq=lum=if(between(X\\,40\\,280)*between(Y\\,40\\,160)*lt(mod(Y\\,10)\\,5)*lt(random(0)\\,0.3)\\,20\\,235):cb=128:cr=128,\
    scale=1280:720,setsar=1,format=yuv420p,fps=10";

fn lecture(filters: &str) -> Studio {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{SLIDES}{filters} {} -preset ultrafast -g 20 -b:a 128k in.mp4", tone(16)));
    studio
}

/// The PSNR of the worst moment, with each frame held for as long as a player holds it.
fn worst_moment(studio: &Studio, layer: &str) -> f64 {
    studio.ffmpeg(&format!("-i {layer} -vf fps=10 -c:v libx264 -preset ultrafast -qp 0 held.mp4"));
    studio.worst_frame("in.mp4", "held.mp4", (640, 360))
}

#[test]
fn a_lecture_gives_up_frames_and_keeps_pixels_to_its_end() {
    let studio = lecture("");
    assert_eq!(studio.layers("in.mp4")["frames"], 160);
    assert_eq!(LAYERS.map(|layer| studio.size(layer)), [(1280, 720), (960, 540)]);
    for (layer, least) in LAYERS.into_iter().zip([36.0, 26.0]) {
        assert_eq!(studio.times(layer).len(), 17);
        let worst = worst_moment(&studio, layer);
        assert!(worst > least, "{layer}: {worst} dB");
    }
    studio.layers("in.mp4 --screen-height 0");
    assert_eq!((studio.size(LAYERS[0]), studio.times(LAYERS[0]).len()), ((854, 480), 160));
    studio.layers("in.mp4 --mid-height 360");
    assert_eq!(studio.size(LAYERS[0]), (640, 360));
}

#[test]
fn a_small_mark_appears_on_time() {
    let studio = lecture(",drawbox=1000:600:6:6:black:fill:enable=between(t\\,5.25\\,5.55)");
    studio.layers("in.mp4");
    let times = studio.times(LAYERS[1]);
    assert!(times.contains(&5.3) && times.contains(&5.6), "{times:?}");
}

#[test]
fn each_slide_is_a_key_frame() {
    let summary = lecture("").analyze("in.mp4");
    let times: Vec<_> = items(&summary["key_frames"]).iter().map(|key| number(&key["time"])).collect();
    assert_eq!(times, [0.0, 4.0, 8.0, 12.0]);
}

#[test]
fn text_gets_finer_steps_than_x264enc_gives_it() {
    let studio = Studio::new();
    let text = "nullsrc=s=320x32:d=2,geq=lum=if(lt(mod(X+floor(Y/3)*floor(X/7+N/5)\\,7)\\,2)\\,20\\,235):cb=128:cr=128";
    studio
        .ffmpeg(&format!("{} -f lavfi -i {text} -filter_complex overlay {RICH} in.mp4", card("640x360", 2)));
    studio.ffmpeg("-i in.mp4 -vf crop=320:32:0:0 -qp 0 text.mp4");
    let likeness = |vedge| {
        studio.run(vedge);
        studio.ffmpeg(&format!("-i {} -vf crop=320:32:0:0 -qp 0 kept.mp4", LAYERS[0]));
        studio.likeness("text.mp4", "kept.mp4", (320, 32))
    };
    let mut through_element = studio.vedge("in.mp4");
    through_element.env("VEDGE_X264ENC_ONLY", "1");
    let (direct, fallback) = (likeness(studio.vedge("in.mp4")), likeness(through_element));
    assert!(direct > fallback + 1.0 && fallback > 25.0, "{direct} and {fallback} dB");
}

#[test]
fn the_fmoe_profile_smooths_what_is_not_significant() {
    let studio = Studio::new();
    let grain = "-f lavfi -i nullsrc=s=320x180:d=1,geq=lum=if(lt(X\\,160)\\,255*mod(floor(X/3)\\,2)\\,120+12*mod(X\\,2)):cb=128:cr=128";
    studio.ffmpeg(&format!("{grain} -vf noise=c0s=2:c0f=t -c:v libx264 -preset ultrafast -qp 0 in.mp4"));
    let roughness = |args| {
        studio.layers(args);
        let frame = &studio.frames(LAYERS[0], (320, 180))[10];
        frame[90 * 320..][200..300].windows(2).map(|pair| u32::from(pair[0].abs_diff(pair[1]))).sum::<u32>()
    };
    assert!(
        roughness("in.mp4 --screen-height 0")
            > 3 * roughness("in.mp4 --screen-height 0 --mid-profile fmoe") + 100
    );
}

#[test]
fn slides_over_a_photo_and_a_page_that_scrolls_keep_their_pixels() {
    let studio = Studio::new();
    let photos = "-f lavfi -i mandelbrot=s=1280x720:r=1/4:end_pts=4,format=yuv420p,fps=10 -t 12";
    studio.ffmpeg(&format!("{photos} -preset ultrafast -g 20 in.mp4"));
    studio.layers("in.mp4");
    assert_eq!(studio.size(LAYERS[1]), (960, 540));
    assert_eq!(items(&studio.analyze("in.mp4")["key_frames"]).len(), 3);

    let studio = lecture(",scroll=vertical=0.004");
    studio.layers("in.mp4");
    assert_eq!(studio.size(LAYERS[1]), (960, 540));
    assert!(studio.times(LAYERS[1]).len() < 70);
}
