//! Points on a plane or on the Earth.

const EARTH_RADIUS_KM: f64 = 6371.0088;

/// The two kinds of coordinates. Distances exist only within one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Space {
    Plane,
    Globe,
}

/// A place on a plane or on the Earth.
///
/// Both are held as a vector in three dimensions, so that neither the poles nor the date line is
/// a special case.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    vector: [f64; 3],
    space: Space,
}

impl Point {
    /// The largest plane coordinate that the API and the trace reader accept.
    pub(crate) const MAX_COORDINATE: f64 = 1e9;

    /// A point on a plane.
    pub fn plane(x: f64, y: f64) -> Self {
        Self { vector: [x, y, 0.0], space: Space::Plane }
    }

    /// A point on the Earth, in degrees.
    pub fn globe(lat: f64, lon: f64) -> Self {
        let (lat, lon) = (lat.to_radians(), lon.to_radians());
        let unit = [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()];
        Self { vector: unit.map(|c| c * EARTH_RADIUS_KM), space: Space::Globe }
    }

    /// Plane units or great-circle kilometres; `None` between a plane and the globe.
    pub fn distance(self, other: Self) -> Option<f64> {
        (self.space == other.space).then(|| self.space.arc(length(self.offset_to(other))))
    }

    /// The straight distance, which on the globe is a little less, and much quicker to work out.
    pub(super) fn chord(self, other: Self) -> f64 {
        length(self.offset_to(other))
    }

    pub(crate) fn space(self) -> Space {
        self.space
    }

    /// `[x, y]`, or `[lon, lat]`.
    pub(crate) fn on_map(self) -> [f64; 2] {
        let [x, y, z] = self.vector;
        match self.space {
            Space::Plane => [x, y],
            Space::Globe => [y.atan2(x).to_degrees(), z.atan2(x.hypot(y)).to_degrees()],
        }
    }

    /// The difference in [`on_map`](Self::on_map), the short way round the globe.
    pub(super) fn step_on_map_to(self, other: Self) -> [f64; 2] {
        let ([x, y], [to_x, to_y]) = (self.on_map(), other.on_map());
        [if self.space == Space::Globe { within_half_a_turn(to_x - x) } else { to_x - x }, to_y - y]
    }

    pub(super) fn vector(self) -> [f64; 3] {
        self.vector
    }

    pub(super) fn offset_to(self, other: Self) -> [f64; 3] {
        std::array::from_fn(|i| other.vector[i] - self.vector[i])
    }

    /// The point `times` the `offset` away, brought back to the surface on the globe.
    pub(super) fn shifted(self, offset: [f64; 3], times: f64) -> Self {
        let vector: [f64; 3] = std::array::from_fn(|i| self.vector[i] + offset[i] * times);
        match (self.space, length(vector)) {
            (Space::Plane, _) => Self { vector, ..self },
            (Space::Globe, 0.0) => self,
            (Space::Globe, radius) => {
                Self { vector: vector.map(|c| c * EARTH_RADIUS_KM / radius), ..self }
            }
        }
    }

    /// The point that lies `share` of the way from here to `other`.
    pub(crate) fn towards(self, other: Self, share: f64) -> Self {
        let offset = self.offset_to(other);
        let angle = self.space.arc(length(offset)) / EARTH_RADIUS_KM;
        if self.space == Space::Plane || angle < 1e-6 {
            return self.shifted(offset, share);
        }
        // Equal steps along a chord are unequal steps along its arc.
        let behind = (share * angle).sin();
        let ahead = ((1.0 - share) * angle).sin();
        self.shifted(offset, behind / (behind + ahead))
    }
}

impl Space {
    /// The distance along the surface between points whose vectors are `chord` apart.
    pub(super) fn arc(self, chord: f64) -> f64 {
        match self {
            Self::Plane => chord,
            Self::Globe => 2.0 * EARTH_RADIUS_KM * (chord / 2.0 / EARTH_RADIUS_KM).min(1.0).asin(),
        }
    }

    pub(super) fn point(self, [east, north]: [f64; 2]) -> Point {
        match self {
            Self::Plane => Point::plane(east, north),
            Self::Globe => Point::globe(north, east),
        }
    }
}

pub(super) fn within_half_a_turn(degrees: f64) -> f64 {
    degrees - 360.0 * (degrees / 360.0).round()
}

pub(super) fn dot(a: [f64; 3], b: [f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

pub(super) fn length(vector: [f64; 3]) -> f64 {
    dot(vector, vector).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn haversine((lat1, lon1): (f64, f64), (lat2, lon2): (f64, f64)) -> f64 {
        let half = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let a = half(lat2 - lat1)
            + lat1.to_radians().cos() * lat2.to_radians().cos() * half(lon2 - lon1);
        2.0 * EARTH_RADIUS_KM * a.sqrt().asin()
    }

    #[test]
    fn distance_on_the_globe_is_the_haversine() {
        let places = [
            (48.85, 2.35),
            (50.11, 8.68),
            (0.0, 179.9),
            (0.0, -179.9),
            (90.0, 0.0),
            (48.8501, 2.35),
        ];
        for a in places {
            for b in places {
                let distance = Point::globe(a.0, a.1).distance(Point::globe(b.0, b.1)).unwrap();
                assert!((distance - haversine(a, b)).abs() < 1e-6, "{a:?} to {b:?}: {distance}");
            }
        }
    }

    #[test]
    fn a_plane_and_the_globe_have_no_distance() {
        assert_eq!(Point::plane(1.0, 2.0).distance(Point::globe(1.0, 2.0)), None);
    }

    #[test]
    fn a_share_of_the_way_is_that_share_of_the_distance() {
        let paris = Point::globe(48.85, 2.35);
        let tokyo = Point::globe(35.68, 139.69);
        let travelled = paris.distance(paris.towards(tokyo, 0.2)).unwrap();
        assert!((travelled / paris.distance(tokyo).unwrap() - 0.2).abs() < 1e-9);
    }
}
