//! An input that can be read more than once. A regular file is read in place. A URL, a pipe, stdin
//! or the contents of a gzip file is first copied to a temporary file.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use asof_client::Error;

use super::{archive, signature};
use crate::blocking::{Feed, blocking, no_scratch};
use crate::{Failure, Frontend, Progress, Result, Session, Unit};

/// How long a download may stall.
const STALL: Duration = Duration::from_secs(30);

pub(crate) struct Input {
    /// The name for messages. A URL's password and query are left out, since they may be secret.
    pub(crate) name: String,
    /// The worksheet being read, if any. Messages then say "row" instead of "line".
    pub(super) sheet: Option<String>,
    file: File,
    stamp: (u64, Option<SystemTime>),
    frontend: Arc<dyn Frontend>,
    /// Cancellation: the command holds the strong reference, and reading stops once that is
    /// dropped.
    wanted: std::sync::Weak<()>,
}

impl Input {
    /// Opens a path, a URL or `-`. Reading fails once the returned token is dropped.
    pub(crate) async fn open(
        session: &Session,
        source: &Path,
        most: u64,
    ) -> Result<(Self, Arc<()>)> {
        let given = source.to_string_lossy();
        let url =
            reqwest::Url::parse(&given).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let (name, file) = if let Some(url) = url {
            let name = format!("{}{}", url.origin().ascii_serialization(), url.path());
            (name.clone(), download(session, url, &name, most).await?)
        } else if given == "-" {
            ("stdin".into(), copy(session, session.stdin()?, "stdin", most).await?)
        } else {
            let (name, path) = (given.into_owned(), source.to_owned());
            let (file, plain) = blocking(move || {
                let opened = File::open(&path).and_then(|f| Ok((f.metadata()?.is_file(), f)));
                let failed = |error| Failure::io(format_args!("read {}", path.display()), &error);
                opened.map(|(plain, file)| (file, plain)).map_err(failed)
            })
            .await?;
            let file =
                if plain { file } else { copy(session, Box::new(file), &name, most).await? };
            (name, file)
        };
        let (token, frontend) = (Arc::new(()), session.frontend.clone());
        let wanted = Arc::downgrade(&token);
        let input = blocking(move || {
            let stamp =
                stamp(&file).map_err(|error| Failure::io(format_args!("read {name}"), &error))?;
            check_size(&name, stamp.0, most)?;
            let input = Self { name, sheet: None, file, stamp, frontend, wanted };
            if signature::is_gzip(&input.start()?) { input.unpacked(most) } else { Ok(input) }
        });
        Ok((input.await?, token))
    }

    fn unpacked(self, most: u64) -> Result<Self> {
        let most = most.min(archive::most_unpacked(self.size()));
        let file = archive::gunzip(self.reader(Some("unpacking"))?, &self.name, most)?;
        self.check_unchanged()?;
        Ok(Self { stamp: stamp(&file).map_err(no_scratch)?, file, ..self })
    }

    pub(super) fn size(&self) -> u64 {
        self.stamp.0
    }

    /// Enough of its first bytes to tell what kind of file it is.
    pub(super) fn start(&self) -> Result<Vec<u8>> {
        let mut start = Vec::new();
        let read = self.reader(None)?.take(512).read_to_end(&mut start);
        read.map(|_| start).map_err(|error| self.unreadable(&error))
    }

    /// A handle that can seek. It shares its position with every other reader of this input.
    pub(super) fn seekable(&self) -> Result<File> {
        self.file.try_clone().map_err(|error| self.unreadable(&error))
    }

    /// Fails if the command has been cancelled.
    pub(super) fn check_wanted(&self) -> io::Result<()> {
        match self.wanted.strong_count() {
            0 => Err(io::Error::other("the command was interrupted")),
            _ => Ok(()),
        }
    }

    pub(super) fn report(&self, progress: Progress) {
        self.frontend.progress(progress);
    }

    /// Its bytes from the start. With a stage, reading them reports progress.
    pub(crate) fn reader(&self, stage: Option<&'static str>) -> Result<impl Read + '_> {
        (&self.file).rewind().map_err(|error| self.unreadable(&error))?;
        Ok(Pass { input: self, stage, done: 0 })
    }

    pub(crate) fn unreadable(&self, error: &io::Error) -> Failure {
        Failure::io(format_args!("read {}", self.name), error)
    }

    /// `line N`, or `row N` for a worksheet.
    pub(crate) fn line(&self, line: u64) -> String {
        format!("{} {line}", if self.sheet.is_some() { "row" } else { "line" })
    }

    /// A fault on a line of this file.
    pub(super) fn fault(&self, line: u64, why: impl Display) -> Failure {
        self.place(line, Failure::invalid(why.to_string()))
    }

    /// Adds the file's name and a line number to a failure.
    pub(crate) fn place(&self, line: u64, failure: Failure) -> Failure {
        let sheet = self.sheet.as_ref().map(|sheet| format!(", sheet {sheet:?}"));
        let here =
            |why| format!("{}{}, {}: {why}", self.name, sheet.unwrap_or_default(), self.line(line));
        let placed: Failure = match failure {
            Failure::Advised { cause, advice } => return self.place(line, *cause).advise(advice),
            Failure::Request(Error::Invalid(why)) => Error::Invalid(here(why)).into(),
            Failure::Request(Error::OverLimit(why)) => Error::OverLimit(here(why)).into(),
            Failure::Request(Error::CheckFailed(why)) => Error::CheckFailed(here(why)).into(),
            other => return other,
        };
        placed.advise("nothing was changed; mend the file, and run this again")
    }

    pub(crate) fn check_unchanged(&self) -> Result<()> {
        if stamp(&self.file).map_err(|error| self.unreadable(&error))? == self.stamp {
            return Ok(());
        }
        Err(Failure::invalid(format!("{} changed while it was being read", self.name))
            .advise("nothing was changed; run this again when the file is complete"))
    }
}

struct Pass<'a> {
    input: &'a Input,
    stage: Option<&'static str>,
    done: u64,
}

impl Read for Pass<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.check_wanted()?;
        let read = (&self.input.file).read(buffer)?;
        self.done += read as u64;
        if let Some(stage) = self.stage {
            let (done, total) = (self.done, Some(self.input.size()));
            self.input.report(Progress { stage, done, total, unit: Unit::Bytes });
        }
        Ok(read)
    }
}

fn stamp(file: &File) -> io::Result<(u64, Option<SystemTime>)> {
    file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok()))
}

fn check_size(name: &str, size: u64, most: u64) -> Result<()> {
    if size <= most {
        return Ok(());
    }
    let most = crate::text::size(most);
    Err(Error::OverLimit(format!("{name} is past the limit of {most} for this command")).into())
}

/// A temporary file that grows piece by piece.
struct Scratch {
    file: File,
    size: u64,
}

impl Scratch {
    async fn new() -> Result<Self> {
        blocking(|| Ok(Self { file: tempfile::tempfile().map_err(no_scratch)?, size: 0 })).await
    }

    async fn append(mut self, piece: impl AsRef<[u8]> + Send + 'static) -> Result<Self> {
        self.size += piece.as_ref().len() as u64;
        blocking(move || self.file.write_all(piece.as_ref()).map(|()| self).map_err(no_scratch))
            .await
    }
}

async fn copy(
    session: &Session,
    mut from: Box<dyn Read + Send>,
    name: &str,
    most: u64,
) -> Result<File> {
    let attempt = format!("read {name}");
    let mut pieces = Feed::start(move |send| {
        loop {
            let mut piece = Vec::new();
            match from.by_ref().take(1 << 20).read_to_end(&mut piece) {
                Ok(0) => return Ok(()),
                Ok(_) => send(piece)?,
                Err(error) => return Err(Failure::io(attempt, &error)),
            }
        }
    });
    let mut copy = Scratch::new().await?;
    while let Some(piece) = pieces.next().await? {
        copy = copy.append(piece).await?;
        check_size(name, copy.size, most)?;
        session.progress("reading", Unit::Bytes, copy.size, None);
    }
    Ok(copy.file)
}

async fn download(session: &Session, url: reqwest::Url, name: &str, most: u64) -> Result<File> {
    let failed = |error: reqwest::Error| {
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        Failure::invalid(format!("cannot fetch {name}: {cause}"))
            .advise("nothing was changed; check the address, or download the file and name that")
    };
    let client = reqwest::Client::builder()
        .user_agent(concat!("asof/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(STALL)
        .read_timeout(STALL);
    // Plain HTTP must work on a machine that has no certificates to load.
    let plain = url.scheme() == "http";
    let client = blocking(move || {
        Ok(client.build().or_else(|error| match plain {
            true => reqwest::Client::builder().read_timeout(STALL).tls_certs_only([]).build(),
            false => Err(error),
        }))
    });
    let response = client.await?.map_err(failed)?.get(url).send().await;
    let mut response = response.and_then(reqwest::Response::error_for_status).map_err(failed)?;
    let (mut copy, total) = (Scratch::new().await?, response.content_length());
    while let Some(piece) = response.chunk().await.map_err(failed)? {
        copy = copy.append(piece).await?;
        check_size(name, copy.size, most)?;
        session.progress("downloading", Unit::Bytes, copy.size, total);
    }
    Ok(copy.file)
}
