//! What a file's columns may be called.

use csv::StringRecord;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Server,
    Session,
    Time,
    Start,
    End,
    Lat,
    Lon,
    X,
    Y,
    Capacity,
    Load,
    Latency,
}

/// The columns that the user has named.
pub type Named<'a> = &'a [(Column, String)];

pub fn plain(cell: &str) -> String {
    cell.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase()
}

impl Column {
    pub const ALL: [Self; 12] = {
        use Column::*;
        [Server, Session, Time, Start, End, Lat, Lon, X, Y, Capacity, Load, Latency]
    };

    /// What a header may call it. An earlier name wins over a later one.
    fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        let names = match self {
            Self::Server => "server servername serverid site siteid sitename",
            Self::Session => {
                "session sessionname sessionid vehicleid vehicle deviceid device userid user playerid roomid room clientid \
                 busid taxiid cabid carid icao24 mmsi trackid individuallocalidentifier tripid id"
            }
            Self::Time => {
                "time timestamp datetime basedatetime timeutc recordedat recordedattime unixtime epoch ts t"
            }
            Self::Start => "start starttime startedat started begin starttimestamp",
            Self::End => "end endtime endedat ended stop stoptime finish endtimestamp",
            Self::Lat => "lat latitude locationlat",
            Self::Lon => "lon longitude lng long locationlong",
            Self::X => "x",
            Self::Y => "y",
            Self::Capacity => "capacity",
            Self::Load => "load",
            Self::Latency => "latency latencyms rtt rttms pingms",
        };
        names.split_whitespace()
    }

    pub fn name(self) -> &'static str {
        self.names().next().unwrap_or_default()
    }

    /// A whole name counts first. Failing that, the end of a dotted one such as `vehicle.position.latitude`.
    pub fn positions(self, header: &StringRecord, named: Named<'_>) -> Vec<usize> {
        let matching = |is_it: &dyn Fn(&str) -> bool| -> Vec<_> {
            (0..header.len()).filter(|&at| is_it(&header[at])).collect()
        };
        if let Some((_, name)) = named.iter().find(|(column, _)| *column == self) {
            return matching(&|cell| cell.eq_ignore_ascii_case(name));
        }
        let end = |cell: &str, parts| {
            plain(
                &cell
                    .rsplit('.')
                    .take(parts)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<String>(),
            )
        };
        let tries = self.names().flat_map(|name| [usize::MAX, 2, 1].map(|parts| (name, parts)));
        let mut found = tries.map(|(name, parts)| matching(&|cell| end(cell, parts) == name));
        found.find(|found| !found.is_empty()).unwrap_or_default()
    }
}
