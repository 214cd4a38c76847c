//! The Ring screen: shows which of two small versions, A and B, is newer, both on the circle and in
//! arithmetic.

mod dial;

use std::collections::VecDeque;

use asof_client::{Get, Moment, Relation, SmallVersion, Version};
use asof_commands::{Result, Session, text};
use bytes::Bytes;

use crate::context::{Component, Context};
use crate::dialogs::Prompt;
use crate::keymap::Command;
use crate::paint::{Canvas, ClickTarget, Rect, RectExt};
use crate::request::{RemoteData, Reply, Request};
use crate::text::{StyledLine, Tone};

const STEPS: [u16; 5] = [1, 16, 256, 1024, 4096];
/// When following a key, B is the version that A was this many changes ago.
const RECENT_VERSIONS: usize = 24;

/// Gets a key's version at a moment, or else its latest.
#[derive(Clone, PartialEq)]
pub(crate) struct GetVersion {
    cache: String,
    key: Bytes,
    at: Option<Moment>,
}

impl Request for GetVersion {
    type Response = Option<Version>;

    async fn send(self, session: Session) -> Result<Self::Response> {
        let get = Get { key: self.key, at: self.at, with_deleted: true, ..Get::default() };
        Ok(session.client.get(&self.cache, get).await?.map(|record| record.version))
    }
}

pub(crate) struct Ring {
    /// A and B.
    points: [SmallVersion; 2],
    moving: usize,
    step: usize,
    /// The cache and the key that were followed last.
    key: Option<(String, Bytes)>,
    following: bool,
    /// The full versions seen while following, newest first.
    recent_versions: VecDeque<Version>,
    version_request: RemoteData<GetVersion>,
}

impl Default for Ring {
    fn default() -> Self {
        Self {
            points: [SmallVersion(9_000), SmallVersion(58_000)],
            moving: 0,
            step: 3,
            key: None,
            following: false,
            recent_versions: VecDeque::new(),
            version_request: RemoteData::default(),
        }
    }
}

impl Ring {
    pub(crate) fn follow(&mut self, cache: String, key: Bytes) {
        (self.key, self.following) = (Some((cache, key)), true);
        self.recent_versions.clear();
    }

    pub(crate) fn compare(&mut self, a: SmallVersion, b: SmallVersion, context: &mut Context) {
        self.place([a, b], context);
        self.step = 0;
    }

    fn place(&mut self, points: [SmallVersion; 2], context: &mut Context) {
        (self.points, self.following) = (points, false);
        self.version_request.clear(&mut context.out);
    }

    fn put(&mut self, to: u16, context: &mut Context) {
        let mut points = self.points;
        points[self.moving] = SmallVersion(to);
        self.place(points, context);
    }

    fn explanation(&self) -> Vec<StyledLine> {
        let [a, b] = self.points;
        let (relation, distance) = (a.relation_to(b), a.distance_from(b));
        let number = |n: u16| text::count(n.into());
        let point = |index: usize, letter: &str, tone: Tone| {
            let moving = index == self.moving && !self.following;
            let mut line = Tone::Key.on(if moving { "▸ " } else { "  " })
                + tone.on(format!(" {letter} "))
                + Tone::Strong.on(format!(" {:>6}", number(self.points[index].0)));
            let full =
                if index == 0 { self.recent_versions.front() } else { self.recent_versions.back() };
            if let Some(full) = full.filter(|_| self.following) {
                line = line
                    + Tone::Dim.on(format!(
                        "  lap {}, version {}",
                        full.lap(),
                        text::count(full.0)
                    ));
            }
            line
        };
        let (badge, verdict, rule) = match relation {
            Relation::Equal => (Tone::AccentBadge, "A is equal to B", "0 is the same point"),
            Relation::Newer => {
                (Tone::GoodBadge, "A is newer than B", "1 to 32,767 steps ahead is newer")
            }
            Relation::Ambiguous => {
                (Tone::WarningBadge, "A and B are ambiguous", "32,768 is as far back as ahead")
            }
            Relation::Older => {
                (Tone::BadBadge, "A is older than B", "32,769 or more ahead is behind")
            }
        };
        let plain = if a.0 > b.0 { "true" } else { "false" };
        let judged = match (relation, (a.0 > b.0) == (relation == Relation::Newer)) {
            (Relation::Ambiguous, _) => Tone::Warning.on("▲ a guess"),
            (_, true) => Tone::Good.on("✓ right"),
            (_, false) => Tone::Bad.on("✗ wrong"),
        };
        let mut lines = vec![
            point(0, "A", Tone::WarningBadge),
            point(1, "B", Tone::AccentBadge),
            StyledLine::default(),
            badge.on(format!(" {verdict} ")),
            StyledLine::default(),
            Tone::Dim.on("d = (A - B) mod 65,536"),
            format!("  = ({} - {}) mod 65,536", number(a.0), number(b.0)).into(),
            StyledLine::from("  = ") + Tone::Strong.on(number(distance)),
            Tone::Dim.on(rule),
            StyledLine::default(),
            Tone::Dim.on("A plain > would say"),
            StyledLine::from(format!("  {} > {} is {plain}  ", number(a.0), number(b.0))) + judged,
        ];
        lines.extend(
            self.remark().map(|remark| [StyledLine::default(), remark]).into_iter().flatten(),
        );
        lines
    }

    /// A status line for the followed key.
    fn remark(&self) -> Option<StyledLine> {
        if !self.following {
            return None;
        }
        Some(match (self.version_request.failure(), self.version_request.response()) {
            (Some(failure), _) => StyledLine::failure(failure),
            (_, Some(None)) => Tone::Warning.on("The key has no version."),
            _ if self.recent_versions.front()?.lap() > self.recent_versions.back()?.lap() => {
                Tone::Warning.on("It has just wrapped past 65,535.")
            }
            _ => Tone::Dim.on("B is where it was a moment ago."),
        })
    }
}

impl Component for Ring {
    fn commands(&self, _: &Context) -> Vec<Command> {
        use Command::*;
        vec![Type, Left, Right, Down, Up, Follow, Coarser, Finer, Opposite, Swap, Copy]
    }

    fn hint(&self, command: Command) -> Option<&'static str> {
        match command {
            Command::Left => Some("move"),
            Command::Down => Some("A or B"),
            Command::Follow if self.following => Some("stop"),
            _ => None,
        }
    }

    fn execute(&mut self, command: Command, context: &mut Context) {
        let ([a, b], here, step) = (self.points, self.points[self.moving].0, STEPS[self.step]);
        match command {
            Command::Type => context.open(Prompt::command("compare ")),
            Command::Left => self.put(here.wrapping_sub(step), context),
            Command::Right => self.put(here.wrapping_add(step), context),
            Command::Up | Command::Down => self.moving = 1 - self.moving,
            Command::Coarser => self.step = (self.step + 1) % STEPS.len(),
            Command::Finer => self.step = self.step.saturating_sub(1),
            Command::Swap => self.place([b, a], context),
            Command::Opposite => {
                self.compare(SmallVersion(b.0.wrapping_add(SmallVersion::HALF)), b, context)
            }
            Command::Follow => match self.key.clone() {
                _ if self.following => self.place(self.points, context),
                Some((cache, key)) => self.follow(cache, key),
                None => context.open(Prompt::command("follow ")),
            },
            Command::Copy => {
                context.copy("the verdict", format!("{a} is {} against {b}", a.relation_to(b)))
            }
            _ => {}
        }
    }

    fn click(&mut self, target: ClickTarget, context: &mut Context) {
        if let ClickTarget::Dial(point) = target {
            self.put(point.0, context);
        }
    }

    fn sync(&mut self, context: &mut Context) {
        if let Some((cache, key)) = self.key.clone().filter(|_| self.following) {
            let at = Some(context.moment()).filter(|_| !context.travel.is_live());
            let generation = if at.is_some() { 0 } else { context.generation_every(250) };
            self.version_request.keep_fresh(
                GetVersion { cache, key, at },
                generation,
                &mut context.out,
            );
        }
    }

    fn accept(&mut self, reply: &mut Reply, context: &mut Context) {
        if self.version_request.accept(reply, context.now())
            && let Some(&Some(version)) = self.version_request.response()
            && self.recent_versions.front() != Some(&version)
        {
            // Small versions more than half a lap apart compare wrongly, so drop those.
            self.recent_versions
                .retain(|old| old.0.abs_diff(version.0) < SmallVersion::HALF.into());
            self.recent_versions.push_front(version);
            self.recent_versions.truncate(RECENT_VERSIONS);
            self.points =
                [version.small(), self.recent_versions.back().unwrap_or(&version).small()];
        }
    }

    fn view(&self, _: &Context, canvas: &mut Canvas, area: Rect) {
        let note = match self.key.as_ref().filter(|_| self.following) {
            Some((cache, key)) => {
                Tone::Good.on("● following ")
                    + text::excerpt(key, 24)
                    + Tone::Dim.on(format!(" in {cache}"))
            }
            None => Tone::Dim.on(format!("steps of {}", text::count(STEPS[self.step].into()))),
        };
        let inside = canvas.frame(
            area,
            Tone::Border,
            &Tone::Strong.on("Ring of 65,536 small versions"),
            &note,
        );
        let legend = Tone::Good.on("⣿")
            + Tone::Dim.on(" newer than B   ")
            + Tone::Strong.on("?")
            + Tone::Dim.on(" ambiguous");
        canvas.footer(area, &legend);
        let (upper, ruler) = inside.cut_bottom(if inside.height >= 17 { 3 } else { 0 });
        let upper = upper.middle(upper.height * 2 + 18 + 46, upper.height);
        let (circle, words) = upper.cut_right(if upper.width > 100 { 46 } else { 36 });
        dial::circle(canvas, circle.cut_right(1).0, self.points);
        canvas.paragraph(words.middle(words.width, 14), &self.explanation());
        dial::close_up(canvas, ruler, self.points);
    }
}
