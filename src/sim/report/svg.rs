//! The few shapes that charts are drawn with.

use quick_xml::escape::escape;

pub const INK: &str = "#222";
pub const GRID: &str = "#ddd";
/// From one line of text to the next.
pub const LINE: f64 = 18.0;
pub const MARGIN: f64 = 16.0;
/// Where a chart begins, below its title.
pub const TOP: f64 = 56.0;

/// Which end of a text is at its position.
#[derive(Clone, Copy)]
pub enum Anchor {
    Start,
    Middle,
    End,
}

#[derive(Default)]
pub struct Svg(String);

/// Enough for the longest of `texts`, in any sans-serif font.
pub fn width_of<'a>(texts: impl IntoIterator<Item = &'a String>) -> f64 {
    texts.into_iter().map(String::len).max().unwrap_or(0) as f64 * 7.2
}

/// Round numbers from zero to `most` or just beyond.
pub fn ticks(most: f64) -> Vec<f64> {
    let rough = if most > 0.0 { most / 5.0 } else { 0.2 };
    let decade = 10f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 5.0].into_iter().find(|step| step * decade >= rough).unwrap_or(10.0) * decade;
    (0..=(most / step).ceil().max(1.0) as u32).map(|tick| f64::from(tick) * step).collect()
}

impl Svg {
    /// `y` is its middle.
    pub fn text(&mut self, (x, y): (f64, f64), anchor: Anchor, text: &str) {
        let anchor = ["start", "middle", "end"][anchor as usize];
        self.0 +=
            &format!("<text x='{x:.1}' y='{:.1}' text-anchor='{anchor}'>{}</text>\n", y + 4.0, escape(text));
    }

    pub fn bar(&mut self, (x, y): (f64, f64), width: f64, colour: &str) {
        self.0 += &format!(
            "<rect x='{x:.1}' y='{:.1}' width='{width:.1}' height='13' fill='{colour}'/>\n",
            y - 6.5
        );
    }

    pub fn dot(&mut self, (x, y): (f64, f64), colour: &str) {
        self.0 += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='3' fill='{colour}'/>\n");
    }

    pub fn line(&mut self, points: &[(f64, f64)], colour: &str, width: f64, dashes: &str) {
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.0 += &format!(
            "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='{width}' stroke-dasharray='{dashes}'/>\n",
            points.join(" ")
        );
    }

    pub fn finish(self, title: &str, (width, height): (f64, f64)) -> String {
        let title = escape(title);
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width:.0}' height='{height:.0}' \
             viewBox='0 0 {width:.0} {height:.0}' font-family='sans-serif' font-size='12' fill='{INK}'>\n\
             <title>{title}</title>\n<rect width='100%' height='100%' fill='#fff'/>\n\
             <text x='{MARGIN}' y='28' font-size='16' font-weight='bold'>{title}</text>\n{}</svg>\n",
            self.0
        )
    }
}
