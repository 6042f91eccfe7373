//! The arguments of the commands that search.

use super::{super::prelude::*, locate, parse_point, parse_unit};
use crate::{
    number::parse_double,
    value::{
        Order, SortedSetRef,
        geo::{Point, Region, Shape},
    },
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// GEORADIUS.
    AroundPoint,
    /// GEORADIUSBYMEMBER.
    AroundMember,
    Search,
    SearchStore,
}

/// What a reply tells of each member, besides its name.
#[derive(Clone, Copy, Default)]
pub struct Details {
    pub distance: bool,
    pub score: bool,
    pub point: bool,
}

impl Details {
    pub fn count(self) -> usize {
        [self.distance, self.score, self.point].into_iter().map(usize::from).sum()
    }
}

#[derive(Clone, Copy)]
enum Centre {
    Point(Point),
    /// A member has no place if the key is missing.
    Member(Option<Point>),
}

#[derive(Default)]
pub struct Query<'a> {
    centre: Option<Centre>,
    shape: Option<Shape>,
    /// In meters.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// The first `count` that are found will do, in place of the nearest.
    pub takes_any: bool,
    pub details: Details,
    pub destination: Option<&'a [u8]>,
    pub stores_distances: bool,
}

impl<'a> Query<'a> {
    pub fn parse(
        command: &Spec,
        args: Args<'a>,
        form: Form,
        set: Option<SortedSetRef<'_>>,
    ) -> Result<Self> {
        let mut query = Self::default();
        let mut options = Options::new(args.skip(2));
        match form {
            Form::AroundPoint => {
                query.centre_on_point(&mut options)?;
                query.read_circle(&mut options)?;
            }
            Form::AroundMember if set.is_none() => _ = options.values(3)?,
            Form::AroundMember => {
                query.centre_on_member(&mut options, set)?;
                query.read_circle(&mut options)?;
            }
            Form::Search => {}
            Form::SearchStore => (query.destination, _) = (args.get(1), options.value()?),
        }
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let names_destination = !is_search && command.flags.contains(Flags::WRITE);
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"WITHDIST" => query.details.distance = true,
                b"WITHHASH" => query.details.score = true,
                b"WITHCOORD" => query.details.point = true,
                b"ASC" => query.order = Some(Order::Ascending),
                b"DESC" => query.order = Some(Order::Descending),
                b"ANY" => query.takes_any = true,
                b"COUNT" => query.count = Some(parse_count(options.value()?)?),
                b"STOREDIST" if form == Form::SearchStore => query.stores_distances = true,
                store @ (b"STORE" | b"STOREDIST") if names_destination => {
                    query.destination = Some(options.value()?);
                    query.stores_distances = store == b"STOREDIST";
                }
                other if is_search => query.read_region(other, &mut options, set)?,
                _ => return Err(Error::Syntax),
            }
        }
        query.check(form, &args[0]).map(|()| query)
    }

    /// There is one if the key exists.
    pub fn region(&self) -> Option<Region> {
        let centre = match self.centre? {
            Centre::Point(point) => point,
            Centre::Member(point) => point?,
        };
        Some(Region { centre, shape: self.shape? })
    }

    /// An option may be repeated, but not mixed with its alternative.
    fn read_region(
        &mut self,
        keyword: &[u8],
        options: &mut Options<'_>,
        set: Option<SortedSetRef<'_>>,
    ) -> Result {
        match (keyword, self.centre, self.shape) {
            (b"FROMLONLAT", None | Some(Centre::Point(_)), _) => self.centre_on_point(options),
            (b"FROMMEMBER", None | Some(Centre::Member(_)), _) => {
                self.centre_on_member(options, set)
            }
            (b"BYRADIUS", _, None | Some(Shape::Circle { .. })) => self.read_circle(options),
            (b"BYBOX", _, None | Some(Shape::Box { .. })) => self.read_box(options),
            _ => Err(Error::Syntax),
        }
    }

    fn centre_on_point(&mut self, options: &mut Options<'_>) -> Result {
        self.centre = Some(Centre::Point(parse_point(options.values(2)?)?));
        Ok(())
    }

    fn centre_on_member(
        &mut self,
        options: &mut Options<'_>,
        set: Option<SortedSetRef<'_>>,
    ) -> Result {
        let point = locate(set, options.value()?);
        if point.is_none() && set.is_some() {
            return Err(Error::other("could not decode requested zset member"));
        }
        self.centre = Some(Centre::Member(point));
        Ok(())
    }

    fn read_circle(&mut self, options: &mut Options<'_>) -> Result {
        let values = options.values(2)?;
        let radius = parse_length(&values[0], "need numeric radius")?;
        if radius < 0.0 {
            return Err(Error::other("radius cannot be negative"));
        }
        self.unit = parse_unit(&values[1])?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn read_box(&mut self, options: &mut Options<'_>) -> Result {
        let values = options.values(3)?;
        let width = parse_length(&values[0], "need numeric width")?;
        let height = parse_length(&values[1], "need numeric height")?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::other("height or width cannot be negative"));
        }
        self.unit = parse_unit(&values[2])?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }

    fn check(&self, form: Form, name: &[u8]) -> Result {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        Err(Error::other(if self.destination.is_some() && self.details.count() > 0 {
            let culprit = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("{culprit} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if is_search && self.centre.is_none() {
            format!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {}", echo(name))
        } else if is_search && self.shape.is_none() {
            format!("exactly one of BYRADIUS and BYBOX can be specified for {}", echo(name))
        } else if self.takes_any && self.count.is_none() {
            "the ANY argument requires COUNT argument".to_owned()
        } else {
            return Ok(());
        }))
    }
}

fn parse_length(text: &[u8], message: &'static str) -> Result<f64> {
    parse_double(text).ok_or_else(|| Error::other(message))
}

fn parse_count(text: &[u8]) -> Result<usize> {
    let count = usize::try_from(options::integer(text)?).ok();
    count.filter(|&count| count > 0).ok_or_else(|| Error::other("COUNT must be > 0"))
}

/// Among the options of GEORADIUS, the key that STORE gives, unless a later option overrides it.
pub fn stored_scores(options: Args<'_>) -> Args<'_> {
    destination(options, b"STORE")
}

pub fn stored_distances(options: Args<'_>) -> Args<'_> {
    destination(options, b"STOREDIST")
}

/// The only other option with a value is COUNT, and one that looks like a keyword fails to parse.
fn destination<'a>(args: Args<'a>, wanted: &[u8]) -> Args<'a> {
    let (mut options, mut found) = (Options::new(args), args.take(0));
    while let Some(keyword) = options.keyword() {
        if let b"STORE" | b"STOREDIST" = &*keyword
            && let Ok(key) = options.values(1)
        {
            found = key.take(usize::from(*keyword == *wanted));
        }
    }
    found
}
