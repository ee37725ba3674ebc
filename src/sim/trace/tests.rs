use super::*;

const SERVERS: &str = "server,lat,lon\nfra,50.11,8.68\nlon,51.5,-0.12\n";
const TRACE: &str = "time,session,lat,lon\n0,a,48.85,2.35\n0,b,50.5,-1.25\n30,a,49.125,3.5\n";

fn read_with(servers: &[u8], trace: &[u8], dialect: Dialect) -> Result<Trace, String> {
    let servers = File { name: "servers.csv", bytes: servers };
    let trace = File { name: "trace.csv", bytes: trace };
    Trace::read(servers, trace, Duration::from_secs(10), dialect).map_err(|error| error.to_string())
}

fn read(trace: impl AsRef<[u8]>) -> Result<Trace, String> {
    read_with(SERVERS.as_bytes(), trace.as_ref(), Dialect::default())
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
    let day_first = Dialect { date_order: Some(DateOrder::DayFirst), ..Dialect::default() };
    assert_eq!(read_with(SERVERS.as_bytes(), dates.as_bytes(), day_first).unwrap().slots, 4);

    let (servers, loads) = (b"server\ns\n", b"time;session;load\n0;a;1,250\n");
    assert_refused(
        read_with(servers, loads, Dialect::default()),
        &["line 2", "1250 or 1.25", "--decimal"],
    );
    let comma = Dialect { decimal_mark: Some(DecimalMark::Comma), ..Dialect::default() };
    assert_eq!(
        read_with(servers, loads, comma).unwrap().events[0].state,
        Some((None, Load::new(1.25)))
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
    assert_refused(read(TRACE.replace("session", "who")), &["no header", "`session`"]);
    assert_refused(
        read_with(format!("{SERVERS}fra,1,1").as_bytes(), TRACE.as_bytes(), Dialect::default()),
        &["line 4", "already on line 2"],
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
