//! How to reach a cluster.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use asof_types::{Error, Result};
use http::uri::{Authority, Scheme, Uri};

/// How to reach a cluster. Start from [`Options::new`].
#[derive(Clone)]
pub struct Options {
    /// `host:port`, `http://host:port` or `https://host:port` of one or more nodes.
    pub endpoints: Vec<String>,
    /// The timeout of a request, or of each page of a stream other than a watch.
    pub timeout: Duration,
    /// The token to present.
    pub token: Option<String>,
    /// The name that is stored with its writes, in at most 128 bytes. By default, its host.
    pub name: Option<String>,
    /// A PEM file of certificate authorities. With it, bare `host:port` endpoints use TLS.
    pub ca_file: Option<PathBuf>,
    /// Whether single-key requests go straight to the key's leader. Otherwise everything goes
    /// through one node for as long as that answers.
    pub route_to_leaders: bool,
    /// Whether to use members that are not among the endpoints.
    pub discover: bool,
}

impl Options {
    /// The defaults: 10 s, no token, straight to leaders, on any member.
    pub fn new(endpoints: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            endpoints: endpoints.into_iter().map(Into::into).collect(),
            timeout: Duration::from_secs(10),
            token: None,
            name: None,
            ca_file: None,
            route_to_leaders: true,
            discover: true,
        }
    }
}

/// Leaves the token out.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { endpoints, timeout, token, name, ca_file, route_to_leaders, discover } = self;
        f.debug_struct("Options")
            .field("endpoints", endpoints)
            .field("timeout", timeout)
            .field("token", &token.as_ref().map(|_| "…"))
            .field("name", name)
            .field("ca_file", ca_file)
            .field("route_to_leaders", route_to_leaders)
            .field("discover", discover)
            .finish()
    }
}

/// Where a node listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) authority: Authority,
    pub(crate) tls: bool,
}

impl Address {
    /// Parses an endpoint. `tls` applies if it has no scheme.
    pub(crate) fn parse(text: &str, tls: bool) -> Result<Self> {
        let (tls, rest) = match text.trim().split_once("://") {
            Some(("https", rest)) => (true, rest.trim_end_matches('/')),
            Some(("http", rest)) => (false, rest.trim_end_matches('/')),
            _ => (tls, text.trim()),
        };
        if rest.contains('@') {
            return Err(Error::Invalid("an endpoint cannot hold a user or a token".into()));
        }
        match rest.parse::<Authority>() {
            Ok(authority) if authority.port().is_some() && !authority.host().is_empty() => {
                Ok(Self { authority, tls })
            }
            _ => Err(Error::Invalid(format!(
                "the endpoint {text:?} is not HOST:PORT, such as 127.0.0.1:7420"
            ))),
        }
    }

    pub(crate) fn uri(&self, path: &str) -> http::Result<Uri> {
        let scheme = if self.tls { Scheme::HTTPS } else { Scheme::HTTP };
        Uri::builder().scheme(scheme).authority(self.authority.clone()).path_and_query(path).build()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.authority.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_printed_without_the_token() {
        let options = Options { token: Some("hunter2".into()), ..Options::new(["db:7420"]) };
        let printed = format!("{options:?} {:?}", crate::Client::new(options.clone()).unwrap());
        assert!(printed.contains("db:7420") && !printed.contains("hunter2"), "{printed}");
    }

    #[test]
    fn a_scheme_decides_on_tls_and_a_port_is_required() {
        let read = |text, tls| Address::parse(text, tls).map(|a| (a.to_string(), a.tls)).ok();
        assert_eq!(read(" db:7420 ", true), Some(("db:7420".into(), true)));
        assert_eq!(read("http://db:7420/", true), Some(("db:7420".into(), false)));
        assert_eq!(read("https://[::1]:1", false), Some(("[::1]:1".into(), true)));
        for bad in ["", "db", ":7420", "db:70000", "redis://db:1", "db:1/path", "me:pw@db:1"] {
            assert_eq!(read(bad, false), None, "{bad}");
        }
    }
}
