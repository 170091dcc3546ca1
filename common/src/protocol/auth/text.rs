//! Key files: one key a line, with blank lines and `#` comments. Errors never quote a key.

use super::key::{ClusterKey, NodeKey};

/// Readers need read no more than this, and one byte to see that there is more.
pub const MAX_KEY_FILE_BYTES: usize = 16 * 1024;

const CLUSTER_PREFIX: &str = "qualm-cluster-key-1:";
const NODE_PREFIX: &str = "qualm-node-key-1:";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it holds no key")]
    Empty,
    #[error("it is over the limit of {MAX_KEY_FILE_BYTES} bytes for a key file")]
    TooLarge,
    #[error("it holds {found} keys, over the limit of {limit}")]
    TooMany { found: usize, limit: usize },
    #[error("line {line} is not a key: expected {prefix} and {digits} hexadecimal digits")]
    Malformed {
        line: usize,
        prefix: &'static str,
        digits: usize,
    },
    #[error("line {0} is a node key, and a monitor needs the cluster key")]
    NodeKeyForCluster(usize),
    #[error(
        "line {0} is the cluster key, which only monitors should hold: derive this node's key with `qualm key`"
    )]
    ClusterKeyForNode(usize),
}

impl ClusterKey {
    /// One key, or two during a rotation, in the file's order.
    pub fn parse_file(text: &str) -> Result<Vec<Self>, KeyError> {
        let keys = read_lines(text, 2, |line, key| {
            if key.starts_with(NODE_PREFIX) {
                return Err(KeyError::NodeKeyForCluster(line));
            }
            decode(line, key, CLUSTER_PREFIX)
        })?;
        let keys = keys.into_iter().map(|[secret]| Self::from_bytes(secret));
        Ok(keys.collect())
    }

    /// One line of a key file, with its newline.
    pub fn to_text(&self) -> String {
        format!("{CLUSTER_PREFIX}{}\n", hex(self.secret))
    }
}

impl NodeKey {
    pub fn parse_file(text: &str) -> Result<Self, KeyError> {
        let keys = read_lines(text, 1, |line, key| {
            if key.starts_with(CLUSTER_PREFIX) {
                return Err(KeyError::ClusterKeyForNode(line));
            }
            decode(line, key, NODE_PREFIX)
        })?;
        let [secret, authority] = keys[0];
        Ok(Self {
            secret,
            authority: Some(authority),
        })
    }

    /// The one line of a key file, with its newline.
    pub fn to_text(&self) -> String {
        let authority = self.authority.unwrap_or_default();
        format!("{NODE_PREFIX}{}{}\n", hex(self.secret), hex(authority))
    }
}

/// Reads 1 to `limit` keys. `read` gets each line's number, and its text in lower case and unspaced.
fn read_lines<T>(
    text: &str,
    limit: usize,
    read: impl Fn(usize, &str) -> Result<T, KeyError>,
) -> Result<Vec<T>, KeyError> {
    if text.len() > MAX_KEY_FILE_BYTES {
        return Err(KeyError::TooLarge);
    }
    let bare = |line: &str| -> String {
        let before_comment = line.chars().take_while(|&c| c != '#');
        let kept = before_comment.filter(|&c| !c.is_whitespace() && c != '\u{feff}');
        kept.map(|c| c.to_ascii_lowercase()).collect()
    };
    let text = text.replace("\r\n", "\n");
    let numbered = (1..).zip(text.split(['\n', '\r']).map(bare));
    let keys = numbered
        .filter(|(_, key)| !key.is_empty())
        .map(|(line, key)| read(line, &key))
        .collect::<Result<Vec<T>, _>>()?;
    match keys.len() {
        0 => Err(KeyError::Empty),
        found if found > limit => Err(KeyError::TooMany { found, limit }),
        _ => Ok(keys),
    }
}

fn hex(bytes: [u8; 32]) -> impl std::fmt::Display {
    blake3::Hash::from_bytes(bytes)
}

fn decode<const N: usize>(
    line: usize,
    key: &str,
    prefix: &'static str,
) -> Result<[[u8; 32]; N], KeyError> {
    let parts = key.strip_prefix(prefix).and_then(|digits| {
        let parts = digits.as_bytes().chunks(64);
        let parts = parts.map(|part| blake3::Hash::from_hex(part).ok().map(Into::into));
        parts.collect::<Option<Vec<[u8; 32]>>>()?.try_into().ok()
    });
    parts.ok_or(KeyError::Malformed {
        line,
        prefix,
        digits: 64 * N,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys() -> (ClusterKey, NodeKey) {
        let cluster = ClusterKey::from_bytes([1; 32]);
        let node = cluster.node_key(&"db-1".parse().unwrap());
        (cluster, node)
    }

    #[test]
    fn an_edited_file_reads_like_a_clean_one() {
        let (cluster, node) = keys();
        let edited =
            |text: String| format!("\u{feff}# a\r\n\r\n  {} # b\r", text.trim().to_uppercase());
        assert_eq!(NodeKey::parse_file(&edited(node.to_text())), Ok(node));
        let new = ClusterKey::from_bytes([2; 32]);
        let both = edited(cluster.to_text()) + &new.to_text();
        assert_eq!(ClusterKey::parse_file(&both), Ok(vec![cluster, new]));
    }

    #[test]
    fn a_bad_file_gets_its_line_and_cause_and_is_never_quoted() {
        let (cluster, node) = keys();
        let (cluster, node) = (cluster.to_text(), node.to_text());
        for (text, cause) in [
            (String::new(), "no key"),
            (cluster.repeat(3), "3 keys"),
            (format!("\n{}", &cluster[..60]), "line 2 is not a key"),
            (cluster.replace('0', "é"), "line 1 is not a key"),
            (node.clone(), "line 1 is a node key"),
            ("#".repeat(20_000), "limit"),
        ] {
            let message = ClusterKey::parse_file(&text).unwrap_err().to_string();
            assert!(
                message.contains(cause) && !message.contains("0101"),
                "{message}"
            );
        }
        let refusal = |text: &str| NodeKey::parse_file(text).unwrap_err().to_string();
        assert!(refusal(&cluster).contains("qualm key"));
        assert!(refusal(&node.repeat(2)).contains("2 keys"));
    }
}
