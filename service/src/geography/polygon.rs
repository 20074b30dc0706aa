//! One polygon with its holes. Its edges are straight in longitude and latitude (RFC 7946 §3.1.1).

use geo::line_intersection::{LineIntersection, line_intersection};
use geo::{Distance, Geodesic, Point};
use rstar::primitives::Line;
use rstar::{AABB, RTree, RTreeObject};

use super::{Bounds, surroundings};

/// Longitudes and latitudes.
pub(super) type Ring = Vec<[f64; 2]>;
type Edge = Line<[f64; 2]>;

/// Pairs of edges that are compared for each edge, on average. Real outlines need under ten.
const COMPARISONS: usize = 200;
const TURNS: [f64; 3] = [0.0, 360.0, -360.0];

#[derive(Debug)]
pub(super) struct Polygon {
    rings: Vec<Ring>,
    edges: RTree<Edge>,
}

impl Polygon {
    /// The first ring is the outer one. Their winding does not matter.
    pub(super) fn new(mut rings: Vec<Ring>) -> Result<Self, String> {
        rings
            .iter_mut()
            .zip(1..)
            .try_for_each(|(ring, number)| unwrap(ring).map_err(|cause| format!("ring {number} {cause}")))?;
        let (shell, holes) = rings.split_first_mut().ok_or("it has no ring")?;
        let outer = Self::of(vec![shell.clone()]);
        for (hole, number) in holes.iter_mut().zip(2..) {
            let is_inside = |turn: &f64| hole.iter().any(|&[x, y]| outer.encloses([x + turn, y]));
            let turn =
                TURNS.into_iter().find(is_inside).ok_or_else(|| format!("ring {number} is a hole outside ring 1"))?;
            hole.iter_mut().for_each(|[x, _]| *x += turn);
        }
        let polygon = Self::of(rings);
        polygon.check_crossings()?;
        match polygon.rings.iter().position(|ring| area(ring) == 0.0) {
            Some(place) => Err(format!("ring {} encloses nothing", place + 1)),
            None => Ok(polygon),
        }
    }

    /// As latitudes and longitudes.
    pub(super) fn rings(&self) -> Vec<Vec<[f64; 2]>> {
        self.rings.iter().map(|ring| ring.iter().map(|&[x, y]| [y, x]).collect()).collect()
    }

    pub(super) fn bounds(&self) -> Bounds {
        self.edges.root().envelope()
    }

    pub(super) fn is_near(&self, point: Point, margin: f64) -> bool {
        TURNS.into_iter().map(|turn| Point::new(point.x() + turn, point.y())).any(|point| {
            let mut nearby = self.edges.locate_in_envelope_intersecting(surroundings(point, margin));
            self.encloses(point.into()) || margin > 0.0 && nearby.any(|edge| distance(point, edge) <= margin)
        })
    }

    fn of(rings: Vec<Ring>) -> Self {
        let edges = rings.iter().flat_map(|ring| ring.windows(2)).map(|ends| Edge::new(ends[0], ends[1]));
        Self { edges: RTree::bulk_load(edges.collect()), rings }
    }

    /// Whether a ray to the east crosses an odd number of edges.
    fn encloses(&self, [x, y]: [f64; 2]) -> bool {
        let crosses = |&&Edge { from: [x1, y1], to: [x2, y2] }: &&Edge| {
            (y1 > y) != (y2 > y) && x < x1 + (y - y1) / (y2 - y1) * (x2 - x1)
        };
        self.edges.locate_in_envelope_intersecting(AABB::from_corners([x, y], [1000.0, y])).filter(crosses).count() % 2
            == 1
    }

    fn check_crossings(&self) -> Result<(), String> {
        let line = |edge: &Edge| geo::Line::new(edge.from, edge.to);
        let neighbors = |edge: &Edge| self.edges.locate_in_envelope_intersecting(edge.envelope());
        for (count, (edge, other)) in
            self.edges.iter().flat_map(|edge| neighbors(edge).map(move |other| (edge, other))).enumerate()
        {
            if count > COMPARISONS * self.edges.size() {
                return Err("its edges are too tangled to check; simplify it".into());
            }
            if let Some(LineIntersection::SinglePoint { intersection, is_proper: true }) =
                line_intersection(line(edge), line(other))
            {
                return Err(format!(
                    "its edges cross at longitude {:.5}, latitude {:.5}",
                    intersection.x, intersection.y
                ));
            }
        }
        Ok(())
    }
}

/// Lets each edge take the short way round, except one from -180 to 180.
fn unwrap(ring: &mut Ring) -> Result<(), &'static str> {
    if ring.len() < 4 {
        return Err("has fewer than 4 positions");
    } else if ring.first() != ring.last() {
        return Err("is not closed: its last position must equal its first");
    }
    let (mut last, mut turns) = (ring[0][0], 0.0);
    for [x, _] in ring.iter_mut() {
        let step = *x - std::mem::replace(&mut last, *x);
        if step.abs() > 180.0 && step.abs() < 360.0 {
            turns -= step.signum();
        }
        *x += turns * 360.0;
    }
    if turns == 0.0 { Ok(()) } else { Err("goes round a pole; cut it at the date line") }
}

fn area(ring: &Ring) -> f64 {
    ring.windows(2).map(|ends| (ends[1][0] - ends[0][0]) * (ends[1][1] + ends[0][1] - 2.0 * ring[0][1])).sum()
}

/// In metres. The nearest point is found on a flat map of the point's surroundings.
fn distance(point: Point, edge: &Edge) -> f64 {
    let scale = point.y().to_radians().cos().max(f64::EPSILON);
    let flat = |[x, y]: [f64; 2]| [x * scale, y];
    let [x, y] = Edge::new(flat(edge.from), flat(edge.to)).nearest_point(&flat(point.into()));
    Geodesic.distance(point, Point::new(x / scale, y))
}
