//! Origins that the operator trusts to stand in for each other.

use super::routes::{Origin, Route};
use super::value::Value;

/// Groups are parted by semicolons, and a group's origins by commas or spaces.
#[derive(Debug)]
pub struct Groups(Vec<Vec<Origin>>);

/// A closing slash makes no difference.
fn names(group: &[Origin], origin: &Origin) -> bool {
    group.iter().any(|member| member.base() == origin.base())
}

impl Groups {
    /// Whether two routes lead to one origin, or into one group.
    pub fn unite(&self, a: &Route, b: &Route) -> bool {
        let group_of = |route: &Route| {
            self.0.iter().position(|group| route.mirrors.iter().any(|mirror| names(group, mirror)))
        };
        a.mirrors == b.mirrors || group_of(a).is_some_and(|group| group_of(b) == Some(group))
    }
}

impl Value for Groups {
    fn read(text: &str) -> Result<Self, String> {
        let mut groups: Vec<Vec<Origin>> = Vec::new();
        for text in text.split(';').map(str::trim).filter(|text| !text.is_empty()) {
            let group = Vec::<Origin>::read(text)?;
            if group.len() < 2 {
                return Err(
                    "a group has two origins or more, such as http://a.example,http://b.example".to_owned()
                );
            }
            if let Some(origin) = groups.iter().flatten().find(|origin| names(&group, origin)) {
                return Err(format!("`{}` is in two groups: make them one", origin.base()));
            }
            groups.push(group);
        }
        Ok(Groups(groups))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_origins_of_one_group_are_united() {
        let groups = Groups::read("http://a, http://b/videos/; http://c http://d;").unwrap();
        let route = |mirrors| Route::new("", Vec::read(mirrors).unwrap()).unwrap();
        let unite = |a, b| groups.unite(&route(a), &route(b));
        assert!(unite("http://a/", "http://mirror,http://b/videos") && unite("http://e", "http://e"));
        assert!(
            !unite("http://a", "http://c")
                && !unite("http://a", "http://b/uploads")
                && !unite("http://e", "http://f")
        );
    }

    #[test]
    fn a_group_of_one_and_an_origin_in_two_groups_are_refused() {
        assert!(Groups::read("http://a; http://b").unwrap_err().contains("two origins or more"));
        assert!(Groups::read("http://a,http://b; http://b,http://c").unwrap_err().contains("`http://b`"));
    }
}
