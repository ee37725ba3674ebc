use super::*;

const SERVERS: &str = "server,lat,lon\nfra,50.11,8.68\nlon,51.5,-0.12\n";
const TRACE: &str = "time,session,lat,lon\n0,a,48.85,2.35\n0,b,50.5,-1.25\n30,a,49.125,3.5\n";

fn read_with(servers: &[u8], trace: &[u8], dialect: Options) -> Result<Trace, String> {
    let servers = File { name: "servers.csv", bytes: servers };
    let trace = File { name: "trace.csv", bytes: trace };
    Trace::read(Servers::In(servers), trace, &Options { slot: Duration::from_secs(10), ..dialect })
        .map_err(|error| error.to_string())
}

fn read(trace: impl AsRef<[u8]>) -> Result<Trace, String> {
    read_with(SERVERS.as_bytes(), trace.as_ref(), Options::default())
}

fn with_times(start: &str, later: &str) -> String {
    TRACE.replace("\n0,", &format!("\n\"{start}\",")).replace("\n30,", &format!("\n\"{later}\","))
}

#[track_caller]
fn assert_reads_clean(trace: impl AsRef<[u8]>) {
    let shown = String::from_utf8_lossy(trace.as_ref()).into_owned();
    let trace = read(trace).unwrap_or_else(|error| panic!("{error}\n{shown}"));
    assert!(trace.events == read(TRACE).unwrap().events, "misread:\n{shown}");
}

#[track_caller]
fn assert_refused(outcome: Result<Trace, String>, parts: &[&str]) {
    let message = outcome.err().expect("it should have been refused");
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn a_session_lives_from_its_first_slot_through_its_last() {
    let events: Vec<_> = read(TRACE)
        .unwrap()
        .events
        .iter()
        .map(|e| (e.slot, e.session, e.state.is_some()))
        .collect();
    assert_eq!(events, [(0, 0, true), (0, 1, true), (1, 1, false), (3, 0, true), (4, 0, false)]);
}

#[test]
fn encodings_make_no_difference() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{TRACE}");
    assert_reads_clean(&marked);
    for text in [&marked, TRACE] {
        assert_reads_clean(utf16(text, u16::to_le_bytes));
        assert_reads_clean(utf16(text, u16::to_be_bytes));
    }
    assert_reads_clean(
        TRACE
            .replace(",b,", ",b~,")
            .bytes()
            .map(|byte| if byte == b'~' { 0xe9 } else { byte })
            .collect::<Vec<_>>(),
    );
}

#[test]
fn layouts_make_no_difference() {
    for variant in [
        TRACE.replace(',', ";").replace('.', ","),
        TRACE.replace(',', "\t"),
        TRACE.replace(',', " , "),
        TRACE.replace('\n', "\r\n"),
        TRACE.replace('\n', "\r"),
        TRACE.replace('\n', "\n\n,,,\n"),
        TRACE.replace('\n', ",extra\n"),
        TRACE.replace('-', "\u{2212}"),
        TRACE.replace("time,session,lat,lon", "Timestamp,SESSION,Latitude,lng"),
        format!("Rooms, by \"time\n\n{TRACE}"),
        format!("sep=;\n{}", TRACE.replace(',', ";")),
        TRACE.replace("time,session,lat,lon", "vehicle.timestamp,vehicle.vehicle.id,vehicle.position.latitude,vehicle.position.longitude"),
        TRACE.replace("time,session", "BaseDateTime,MMSI"),
        "lon,session,time,lat\n3.5,a,30,49.125\n-1.25,b,0,50.5\n2.35,a,0,48.85".to_owned(),
    ] {
        assert_reads_clean(variant);
    }
}

#[test]
fn spellings_of_time_make_no_difference() {
    for (start, later) in [
        ("1711893590", "1711893620.5"),
        ("1,711,893,590", "1,711,893,620"),
        ("2024-03-31T23:59:50Z", "2024-04-01T02:00:20+02:00"),
        ("2024-03-31 23:59:50", "2024-04-01 00:00:20.250"),
        ("2024/03/31 23:59:50 UTC", "2024/03/31 19:00:20 -0500"),
        ("31.03.2024 23:59:50", "1.4.2024 0:00:20"),
        ("31/03/2024 23:59:50", "01/04/2024 00:00:20"),
        ("3/31/24 11:59:50 PM", "4/1/24 12:00:20 AM"),
        ("01/02/2024 10:00:00", "01/02/2024 10:00:30"),
        ("31-Mar-2024 23:59:50", "1-Apr-2024 00:00:20"),
        ("March 31st, 2024 at 11:59:50 p.m.", "April 1, 2024 12:00:20 am"),
        ("Sun, 31 Mar 2024 23:59:50 GMT", "Mon, 01 Apr 2024 00:00:20 +0000"),
        ("9:59:50", "10:00:20"),
    ] {
        assert_reads_clean(with_times(start, later));
    }
}

#[test]
fn what_is_ambiguous_is_refused_until_an_option_settles_it() {
    let dates = with_times("01/02/2024 23:59:50", "02/02/2024 00:00:20");
    assert_refused(read(&dates), &["trace.csv, line 4", "--date-order"]);
    let day_first = Options { date_order: Some(DateOrder::DayFirst), ..Options::default() };
    assert_eq!(read_with(SERVERS.as_bytes(), dates.as_bytes(), day_first).unwrap().slots, 4);

    let (servers, loads) = (b"server\ns\n", b"time;session;load\n0;a;1,250\n");
    assert_refused(
        read_with(servers, loads, Options::default()),
        &["line 2", "1250 or 1.25", "--decimal"],
    );
    let comma = Options { decimal_mark: Some(DecimalMark::Comma), ..Options::default() };
    assert_eq!(
        read_with(servers, loads, comma).unwrap().events[0].state,
        Some((Whereabouts::Anywhere, Load::new(1.25)))
    );
}

#[test]
fn mistakes_are_refused_with_their_line() {
    assert_refused(read(TRACE.replace("50.5", "95")), &["line 3", "`lat`", "-90 to 90"]);
    assert_refused(
        read(TRACE.replace('\n', "\n\n").replace("50.5", "north")),
        &["line 5", "not a number"],
    );
    assert_refused(read(TRACE.replace("50.5", "NaN")), &["line 3", "not a number"]);
    assert_refused(read(TRACE.replace("50.5", "50,5")), &["line 3", "5 values"]);
    assert_refused(read(TRACE.replace(",b,", ",\"b,")), &["line 3", "quote"]);
    assert_refused(read(with_times("0", "2024-01-01")), &["line 4", "the same way"]);
    assert_refused(read(with_times("0", "1e15")), &["line 4", "limit is 50000000 slots"]);
    assert_refused(read(with_times("1711893590000", "1711893620000")), &["milliseconds"]);
    assert_refused(read(with_times("45365.416667", "45365.4375")), &["day numbers"]);
    assert_refused(read(TRACE.replace("lat,lon", "x,y")), &["line 1", "the same in both"]);
    assert_refused(
        read(TRACE.replace("session", "who")),
        &["no header", "`session`", "\"who\"", "--column session=NAME"],
    );
    assert_refused(
        read_with(format!("{SERVERS}fra,1,1").as_bytes(), TRACE.as_bytes(), Options::default()),
        &["line 4", "already on line 2"],
    );
}

fn lives(trace: &Trace) -> Vec<(Slot, usize, bool)> {
    trace.events.iter().map(|event| (event.slot, event.session, event.state.is_some())).collect()
}

#[test]
fn gzip_and_named_columns_make_no_difference() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut gzip, TRACE.as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    assert_reads_clean(&gzip);
    assert_refused(read(&gzip[..gzip.len() - 9]), &["gzip", "cut short"]);
    let named = |name: &str| Options {
        columns: vec![(Column::Session, name.to_owned())],
        ..Options::default()
    };
    let odd = TRACE.replace("session", "Who");
    assert!(
        read_with(SERVERS.as_bytes(), odd.as_bytes(), named("who")).unwrap().events
            == read(TRACE).unwrap().events
    );
    assert_refused(read_with(SERVERS.as_bytes(), odd.as_bytes(), named("whom")), &["\"Who\""]);
}

#[test]
fn a_session_ends_at_its_end_or_after_a_silence() {
    let spans = read("id,start_time,end_time,lat,lon\na,0,25,1,1\na,60,70,1,1\n").unwrap();
    assert_eq!(lives(&spans), [(0, 0, true), (3, 0, false), (6, 1, true), (8, 1, false)]);
    assert_refused(read("id,start,end,lat,lon\na,9,5,1,1\n"), &["line 2", "ends before"]);
    let impatient = Options { end_after: Some(Duration::from_secs(20)), ..Options::default() };
    let split = read_with(SERVERS.as_bytes(), TRACE.as_bytes(), impatient).unwrap();
    assert_eq!(lives(&split)[2..], [(1, 0, false), (1, 1, false), (3, 2, true), (4, 2, false)]);
}

#[test]
fn bad_fixes_are_named_and_can_be_dropped() {
    let spiky = format!("{TRACE}10,a,0,0\n900,c,50,8\n910,c,10,8\n920,c,50,8\n");
    assert!(read(&spiky).unwrap().notes[0].contains("2 fixes are impossible, the first on line 5"));
    let holed = format!("{spiky}20,a,,\n");
    assert_refused(read(&holed), &["line 9", "--drop-bad-fixes"]);
    let dropped = read_with(
        SERVERS.as_bytes(),
        holed.as_bytes(),
        Options { drops_bad_fixes: true, ..Options::default() },
    )
    .unwrap();
    assert!(dropped.events == read(format!("{TRACE}900,c,50,8\n920,c,50,8\n")).unwrap().events);
}

#[test]
fn latencies_come_in_columns_or_in_rows() {
    let last = |trace: &str| {
        read_with(b"server\nfra\nams\n", trace.as_bytes(), Options::default())
            .unwrap()
            .events
            .into_iter()
            .filter_map(|event| event.state)
            .next_back()
    };
    let expected = Whereabouts::Latencies(
        [("fra", 5.0), ("ams", 30.0)]
            .map(|(name, ms)| (name.to_owned(), crate::engine::Rate(ms)))
            .into(),
    );
    assert_eq!(
        last("time,session,fra,latency_ams\n0,a,12,30\n10,a,5,\n"),
        Some((expected.clone(), Load::ONE))
    );
    assert_eq!(
        last("time,session,server,rtt\n0,a,fra,12\n0,a,ams,30\n10,a,fra,5\n"),
        Some((expected, Load::ONE))
    );
}

#[test]
fn proposed_sites_are_where_the_sessions_are() {
    let trace = File {
        name: "trace.csv",
        bytes: b"time,session,x,y\n0,a,0,0\n0,b,2,0\n0,c,100,0\n0,d,104,0\n",
    };
    let servers = Trace::read(Servers::Proposed(2), trace, &Options::default()).unwrap().servers;
    assert_eq!(
        servers.iter().flat_map(|offer| offer.location).collect::<Vec<_>>(),
        [Point::plane(1.0, 0.0), Point::plane(102.0, 0.0)]
    );
}

#[test]
fn the_bound_that_respects_capacity_is_what_the_best_placement_pays() {
    let trace = read_with(
        b"server,x,y,capacity\nnear,0,0,1\nfar,1000,0,1\n",
        b"time,session,x,y\n0,a,0,0\n0,b,0,0\n90,a,0,0\n90,b,0,0\n",
        Options::default(),
    )
    .unwrap();
    let policy = crate::engine::Policy { slot: Duration::from_secs(10), ..Default::default() };
    // Two first assignments, and one session 10 ms away for 100 s.
    assert!(
        matches!(trace.capacity_bound(&policy, 2500.0), Bound::Found(bound) if (2190.0..=2200.001).contains(&bound))
    );
}

#[test]
fn no_input_makes_the_reader_panic() {
    let seeds = [
        TRACE,
        &with_times("3/31/24 11:59:50 PM", "1 Apr 2024 00:00:20.5 +02:00"),
        &TRACE.replace(',', ";").replace('.', ","),
    ];
    let mut accepted = 0;
    for trace in crate::fuzz::mutations(&seeds, 10_000) {
        match read(&trace) {
            Ok(trace) => {
                assert!(
                    trace.slots <= MAX_SLOTS && trace.events.is_sorted_by_key(|event| event.slot)
                );
                accepted += 1;
            }
            Err(message) => assert!(message.starts_with("trace.csv"), "{message}"),
        }
    }
    assert!(accepted > 100);
}
