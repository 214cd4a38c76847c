//! The files of a backup place.
//!
//! ```text
//! manifests/0000000007               makes backup 7 count, and has the checksums of its data
//! data/0000000007-5f0c9a41-0001      compressed chunks; the random part tells attempts apart
//! ```

use std::fs::DirBuilder;
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::time::Duration;

use asof_client::Error;
use asof_format::FormatError;
use asof_format::backup::{DataFile, Manifest, pack, unpack};
use bytes::Bytes;
use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, RetryConfig};

use crate::blocking::blocking;
use crate::{Failure, Result};

pub(super) const MANIFESTS: &str = "manifests";
pub(super) const DATA: &str = "data";
const MAGIC: &[u8] = b"asofmani";
/// No data file unpacks to more.
const UNPACKED_BYTES: u64 = 256 << 20;

#[derive(Clone)]
pub(super) struct Place {
    /// As the user gave it.
    pub(super) name: String,
    store: Arc<dyn ObjectStore>,
    is_folder: bool,
}

/// A manifest as it is stored.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) manifest: Manifest,
    pub(super) identity: Bytes,
    /// The size of it and of its data files.
    pub(super) bytes: u64,
}

impl Stored {
    fn new(manifest: Manifest, file: &[u8]) -> Result<Self> {
        let bytes =
            manifest.files.iter().map(|it| it.bytes).fold(file.len() as u64, u64::saturating_add);
        Ok(Self { identity: manifest.identity().map_err(unencodable)?, manifest, bytes })
    }
}

fn checksum(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(blake3::hash(bytes).as_bytes())
}

pub(super) fn manifest_name(number: u64) -> String {
    format!("{number:010}")
}

/// The name of one of a backup's data files, which are counted from 1 in each attempt.
pub(super) fn data_name(number: u64, attempt: u32, count: u32) -> String {
    format!("{}-{attempt:08x}-{count:04}", manifest_name(number))
}

/// The number of the backup that a file belongs to, if asof would give a file this name.
fn number_in(name: &str) -> Option<u64> {
    let number = name.split('-').next()?.parse().ok()?;
    let rest = name.strip_prefix(&manifest_name(number))?;
    rest.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit()).then_some(number)
}

impl Place {
    /// With `create`, a folder that is missing is made, for its owner alone.
    pub(super) async fn open(name: &str, create: bool) -> Result<Self> {
        let name = name.to_owned();
        blocking(move || {
            let (store, is_folder) = match name.split_once("://") {
                Some(("s3", location)) => (bucket(location)?, false),
                Some((scheme, _)) => {
                    let why =
                        format!("a backup goes to a folder or to s3://, and not to {scheme}://");
                    return Err(Failure::invalid(why));
                }
                None => (folder(&name, create)?, true),
            };
            Ok(Self { name, store, is_folder })
        })
        .await
    }

    fn path_of(&self, folder: &str, name: &str) -> String {
        format!("{}/{folder}/{name}", self.name.trim_end_matches('/'))
    }

    pub(super) fn damaged(&self, folder: &str, name: &str, how: &str) -> Failure {
        Error::Damaged(format!("{} {how}", self.path_of(folder, name))).into()
    }

    fn failure(&self, attempt: &str, error: &object_store::Error) -> Failure {
        use object_store::Error::{PermissionDenied, Unauthenticated};
        let causes = std::iter::successors(Some::<&dyn std::error::Error>(error), |it| it.source());
        let (attempt, cause) = (format!("{attempt} {}", self.name), causes.last().unwrap_or(error));
        let advice = "check the bucket, and the AWS_ variables that say how to reach it";
        match (error, cause.downcast_ref::<io::Error>()) {
            (_, Some(cause)) if self.is_folder => Failure::io(attempt, cause),
            _ if self.is_folder => Failure::invalid(format!("cannot {attempt}: {cause}")),
            (PermissionDenied { .. } | Unauthenticated { .. }, _) => {
                Failure::from(Error::Denied(format!("cannot {attempt}: {cause}"))).advise(advice)
            }
            _ => Failure::from(Error::Unavailable(format!("cannot {attempt}: {cause}")))
                .advise(advice),
        }
    }

    /// The files of a folder, each with the number of its backup, in that order.
    pub(super) async fn files(&self, folder: &str) -> Result<Vec<(u64, String)>> {
        let listed = self.store.list_with_delimiter(Some(&Path::from(folder))).await;
        let listed = listed.map_err(|error| self.failure("list", &error))?.objects;
        let names = listed.iter().filter_map(|file| file.location.filename());
        let mut files: Vec<_> =
            names.filter_map(|name| Some((number_in(name)?, name.into()))).collect();
        files.sort_unstable();
        Ok(files)
    }

    /// Removes files, in any order.
    pub(super) async fn remove(&self, folder: &str, names: Vec<String>) -> Result<()> {
        let paths: Vec<_> = names.iter().map(|name| Ok(Path::from_iter([folder, name]))).collect();
        let removed = self.store.delete_stream(stream::iter(paths).boxed()).try_collect::<Vec<_>>();
        removed.await.map(drop).map_err(|error| self.failure("remove old files from", &error))
    }

    /// Removes what a killed backup was writing to a folder. The store names such a file
    /// `NAME#NUMBER`, and neither lists nor deletes it.
    pub(super) async fn remove_partial_data(&self) -> Result<()> {
        let folder = self.path_of(DATA, "");
        if !self.is_folder || !std::path::Path::new(&folder).exists() {
            return Ok(());
        }
        blocking(move || {
            let remove = || {
                for file in std::fs::read_dir(&folder)? {
                    let file = file?;
                    let name = file.file_name();
                    let whole = name.to_str().and_then(|name| name.split_once('#'));
                    if whole.is_some_and(|(name, _)| number_in(name).is_some()) {
                        std::fs::remove_file(file.path())?;
                    }
                }
                Ok(())
            };
            remove().map_err(|error| Failure::io(format_args!("tidy {folder}"), &error))
        })
        .await
    }

    async fn get(&self, folder: &str, name: &str) -> Result<Bytes> {
        let read = async { self.store.get(&Path::from_iter([folder, name])).await?.bytes().await };
        read.await.map_err(|error| match error {
            object_store::Error::NotFound { .. } => self.damaged(folder, name, "is missing"),
            error => self.failure("read", &error),
        })
    }

    pub(super) async fn manifest(&self, number: u64) -> Result<Stored> {
        let name = manifest_name(number);
        let file = self.get(MANIFESTS, &name).await?;
        let (body, sum) = file.split_at(file.len().saturating_sub(blake3::OUT_LEN));
        let damaged = |how| self.damaged(MANIFESTS, &name, how);
        let packed = body.strip_prefix(MAGIC).ok_or_else(|| damaged("is no manifest of asof"))?;
        if checksum(body) != sum {
            return Err(damaged("is damaged"));
        }
        match unpack::<Manifest>(packed) {
            Ok(manifest) if manifest.number == number => Stored::new(manifest, &file),
            Ok(_) => Err(damaged("belongs to another backup")),
            Err(error @ FormatError::UnknownVersion(_)) => {
                Err(Failure::invalid(format!("{}: {error}", self.path_of(MANIFESTS, &name))))
            }
            Err(_) => Err(damaged("is damaged")),
        }
    }

    /// Fails if another backup has taken the number.
    pub(super) async fn put_manifest(&self, manifest: Manifest) -> Result<Stored> {
        self.store_manifest(manifest, PutMode::Create).await
    }

    pub(super) async fn replace_manifest(&self, manifest: Manifest) -> Result<Stored> {
        self.store_manifest(manifest, PutMode::Overwrite).await
    }

    async fn store_manifest(&self, manifest: Manifest, mode: PutMode) -> Result<Stored> {
        let mut file = [MAGIC, &pack(&manifest).map_err(unencodable)?].concat();
        file.extend(checksum(&file));
        let path = Path::from_iter([MANIFESTS, &manifest_name(manifest.number)]);
        let stored = Stored::new(manifest, &file)?;
        match self.store.put_opts(&path, file.into(), mode.into()).await {
            Ok(_) => Ok(stored),
            Err(object_store::Error::AlreadyExists { .. }) => {
                let why = format!("another backup has written to {} meanwhile", self.name);
                Err(Failure::from(Error::Unavailable(why))
                    .advise("run one at a time for each place"))
            }
            Err(error) => Err(self.failure("write to", &error)),
        }
    }

    pub(super) async fn put_data(&self, name: String, chunks: Vec<Bytes>) -> Result<DataFile> {
        let (file, checksum) = blocking(move || {
            let mut packer = ZlibEncoder::new(Vec::new(), Compression::new(2));
            let packed = packer
                .write_all(&pack(&chunks).map_err(unencodable)?)
                .and_then(|()| packer.finish());
            let file = packed.map_err(|error| Failure::io("compress the backup", &error))?;
            let checksum = checksum(&file);
            Ok((file, checksum))
        })
        .await?;
        let (path, bytes) = (Path::from_iter([DATA, &name]), file.len() as u64);
        self.store
            .put(&path, file.into())
            .await
            .map_err(|error| self.failure("write to", &error))?;
        Ok(DataFile { name, bytes, checksum })
    }

    /// The chunks of a data file, which is checked first.
    pub(super) async fn chunks(self, expected: DataFile) -> Result<Vec<Bytes>> {
        let file = self.get(DATA, &expected.name).await?;
        blocking(move || {
            let mut packed = Vec::new();
            let is_sound = checksum(&file) == expected.checksum
                && ZlibDecoder::new(&file[..])
                    .take(UNPACKED_BYTES)
                    .read_to_end(&mut packed)
                    .is_ok();
            let chunks = is_sound.then(|| unpack(&packed).ok()).flatten();
            chunks.ok_or_else(|| self.damaged(DATA, &expected.name, "is damaged"))
        })
        .await
    }
}

pub(super) fn unencodable(error: FormatError) -> Failure {
    Failure::invalid(format!("cannot encode the backup: {error}"))
}

fn folder(name: &str, create: bool) -> Result<Arc<dyn ObjectStore>> {
    if std::path::Path::new(name).is_file() {
        return Err(Failure::invalid(format!("{name} is a file, and a backup place is a folder"))
            .advise("`snapshot load` takes a file that `snapshot save` wrote"));
    }
    let opened = || {
        if create {
            DirBuilder::new().recursive(true).mode(0o700).create(name)?;
        }
        Ok(LocalFileSystem::new_with_prefix(std::fs::canonicalize(name)?)?)
    };
    let store =
        opened().map_err(|error: io::Error| Failure::io(format_args!("open {name}"), &error))?;
    Ok(Arc::new(store.with_fsync(true)))
}

/// The credentials and the endpoint come from the usual variables.
fn bucket(location: &str) -> Result<Arc<dyn ObjectStore>> {
    let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
    if bucket.is_empty() || bucket.contains(['@', ':', '?']) {
        return Err(Failure::invalid("a place in S3 is s3://BUCKET/PREFIX")
            .advise("credentials and the server's address go in the AWS_ variables"));
    }
    let retry = RetryConfig {
        max_retries: 5,
        retry_timeout: Duration::from_secs(60),
        ..Default::default()
    };
    let store = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry).build();
    let store =
        store.map_err(|error| Failure::invalid(format!("cannot open s3://{bucket}: {error}")))?;
    Ok(Arc::new(PrefixStore::new(store, prefix)))
}
