//! Where the database is and how to log in, from a URL and libpq's environment variables.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::tls::{self, Tls};
use crate::store::backend::IfAbsent;
use crate::store::cause::explain;

/// The parameters that the driver does not know, each with the variable that stands in for it.
const OWN_PARAMETERS: [(&str, &str); 5] = [
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("passfile", "PGPASSFILE"),
];
const DEFAULT_PORT: u16 = 5432;

pub(super) struct Settings {
    config: Config,
    password: Password,
    pub tls: Tls,
    pub tables: IfAbsent,
}

/// Files are read for each connection, so that a password can be changed under a running server.
enum Password {
    /// It is in the `Config`, or there is none.
    Settled,
    /// A file with nothing else in it, as a Secret is mounted.
    File(PathBuf),
    /// A file in the format of `.pgpass`.
    Table(PathBuf),
}

impl Settings {
    /// No error quotes the URL, since it may hold a password.
    pub fn new(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        let (mut config, mut own) = parse(url)?;
        for (parameter, name) in OWN_PARAMETERS {
            if let Some(value) = variable(name) {
                own.entry(parameter).or_insert(value);
            }
        }
        fill_in(&mut config, variable)?;
        let password = if config.get_password().is_some() {
            Password::Settled
        } else if let Some(file) = variable("PGPASSWORD_FILE") {
            Password::File(file.into())
        } else if let Some(file) = own.remove("passfile") {
            Password::Table(file.into())
        } else {
            let usual = variable("HOME").map(|home| PathBuf::from(home).join(".pgpass"));
            usual.filter(|file| file.exists()).map_or(Password::Settled, Password::Table)
        };
        let tls = Tls {
            mode: own.get("sslmode").map_or(Ok(tls::Mode::Prefer), |mode| mode.parse())?,
            authorities: own.remove("sslrootcert").map(PathBuf::from),
            certificate: own.remove("sslcert").map(PathBuf::from),
            key: own.remove("sslkey").map(PathBuf::from),
        };
        config.ssl_mode(tls.mode.for_driver());
        Ok(Self { config, password, tls, tables: IfAbsent::Make })
    }

    /// The driver's settings, with the password as it is now.
    pub fn config(&self) -> Result<Config, String> {
        let read = |file: &PathBuf| {
            std::fs::read_to_string(file)
                .map_err(|error| format!("cannot read the password in {}: {error}", file.display()))
        };
        let password = match &self.password {
            Password::Settled => None,
            Password::File(file) => Some(read(file)?.trim_end_matches(['\r', '\n']).to_owned()),
            Password::Table(file) => look_up(&read(file)?, &self.login()),
        };
        let mut config = self.config.clone();
        if let Some(password) = password {
            config.password(password);
        }
        Ok(config)
    }

    /// What people know the database by.
    pub fn name(&self) -> String {
        let [host, port, database, _] = self.login();
        format!("postgres://{host}:{port}/{database}")
    }

    /// The host, port, database and user, as `.pgpass` has them.
    fn login(&self) -> [String; 4] {
        let host = match (self.config.get_hosts().first(), self.config.get_hostaddrs().first()) {
            (Some(Host::Tcp(name)), _) => name.clone(),
            (None, Some(address)) => address.to_string(),
            _ => "localhost".to_owned(),
        };
        let port = self.config.get_ports().first().unwrap_or(&DEFAULT_PORT);
        let user = self.config.get_user().unwrap_or_default();
        let database = self.config.get_dbname().unwrap_or(user);
        [host, port.to_string(), database.to_owned(), user.to_owned()]
    }
}

fn parse(url: &str) -> Result<(Config, BTreeMap<&'static str, String>), String> {
    let (place, query) = url.split_once('?').unwrap_or((url, ""));
    // Otherwise a part of a password would be taken for the host, and shown in errors.
    let login = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
    if login.is_some_and(|(login, _)| login.contains(['@', '/', '?'])) {
        return Err("write @, / and ? in a user, password or parameter as %40, %2F and %3F".into());
    }
    if has_stray_password(place, query) {
        return Err("a password seems to be in the wrong place: give it in PGPASSWORD".into());
    }
    let mut own = BTreeMap::new();
    let mut others = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        match OWN_PARAMETERS.iter().find(|(parameter, _)| *parameter == name) {
            Some((parameter, _)) => {
                let value = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
                own.insert(*parameter, value.into_owned());
            }
            None => others.push(pair),
        }
    }
    match format!("{place}?{}", others.join("&")).parse() {
        Ok(config) => Ok((config, own)),
        // The driver would name the parameter, which may be the rest of a password with & in it.
        Err(_) if query.contains("password=") => Err("one of its parameters is wrong".to_owned()),
        Err(error) => Err(explain(&error)),
    }
}

/// Whether a password has slipped into a part of the URL that errors show.
fn has_stray_password(place: &str, query: &str) -> bool {
    let decoded = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
    let place = place.split_once("://").map_or(place, |(_, rest)| rest);
    let (login, address) = place.rsplit_once('@').unwrap_or(("", place));
    let user = login.split(':').next().unwrap_or_default();
    let mut values = query.split('&').filter_map(|pair| Some(pair.split_once('=')?.1));
    decoded(user).contains([':', '='])
        || decoded(address).contains(['=', '@'])
        || values.any(|value| decoded(value).to_lowercase().contains("password="))
}

/// Takes from the environment what the URL leaves out.
fn fill_in(config: &mut Config, variable: impl Fn(&str) -> Option<String>) -> Result<(), String> {
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        config.host(variable("PGHOST").ok_or("give postgres://USER@HOST/DATABASE")?);
    }
    if let (Some(port), []) = (variable("PGPORT"), config.get_ports()) {
        config.port(port.parse().map_err(|_| format!("PGPORT is {port:?}, which is no port"))?);
    }
    if config.get_user().is_none() {
        config.user(variable("PGUSER").ok_or("name the user: postgres://USER@HOST/DATABASE")?);
    }
    if let (Some(database), None) = (variable("PGDATABASE"), config.get_dbname()) {
        config.dbname(database);
    }
    if let (Some(password), None) = (variable("PGPASSWORD"), config.get_password()) {
        config.password(password);
    }
    if config.get_application_name().is_none() {
        config.application_name("sojourn");
    }
    Ok(())
}

/// The password in the first line of a `.pgpass` that matches.
fn look_up(table: &str, login: &[String; 4]) -> Option<String> {
    table.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let mut fields = split_fields(line).into_iter();
        let matches = |wanted: &String| fields.next().is_some_and(|it| it == "*" || it == *wanted);
        if login.iter().all(matches) { fields.next() } else { None }
    })
}

fn split_fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(url: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
        Settings::new(url, |name| variables.iter().find(|it| it.0 == name).map(|it| it.1.into()))
    }

    fn password(settings: &Settings) -> String {
        String::from_utf8(settings.config().unwrap().get_password().unwrap().into()).unwrap()
    }

    #[test]
    fn the_url_comes_before_the_environment() {
        let variables = [("PGUSER", "other"), ("PGPASSWORD", "secret"), ("PGSSLMODE", "disable")];
        let found =
            settings("postgresql://me@db:6432/app?sslmode=verify-full", &variables).unwrap();
        assert_eq!(found.login(), ["db", "6432", "app", "me"]);
        assert_eq!((found.tls.mode, password(&found)), (tls::Mode::VerifyFull, "secret".into()));
    }

    #[test]
    fn a_password_file_is_read_anew_each_time() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let path = file.path().to_str().unwrap();
        let plain = settings("postgres://me@db/app", &[("PGPASSWORD_FILE", path)]).unwrap();
        for text in ["one", " t:wo\n", "three\r\n"] {
            std::fs::write(path, text).unwrap();
            assert_eq!(password(&plain), text.trim_end());
        }
        std::fs::write(path, "# db:*:*:*:no\r\ndb:5432:app:you:no\r\n*:5432:app:me:a\\:b\\\\\r\n")
            .unwrap();
        let table = settings("postgres://me@db/app", &[("PGPASSFILE", path)]).unwrap();
        assert_eq!(password(&table), "a:b\\");
    }

    #[test]
    fn no_part_of_a_password_is_shown_however_it_is_written() {
        for url in [
            "postgres://me:hunter2@db/app",
            "postgres://me:a@hunter2@db/app",
            "postgres://me:1/hunter2@db/app",
            "postgres://me:1?hunter2=1@db/app",
            "postgres://me:hunter2",
            "postgres://me@db/app&password=hunter2",
            "postgres://me@db/app;password=hunter2",
            "postgres://me%3Ahunter2@db",
            "postgres://me@db?dbname=app;password=hunter2",
            "postgres://me@db/app?password=a&hunter2=b",
            "postgres://me:hunter2@db/app?sslmode=always",
        ] {
            let shown = settings(url, &[]).map_or_else(|error| error, |found| found.name());
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }
}
