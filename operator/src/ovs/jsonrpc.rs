//! JSON-RPC over a Unix socket, which ovsdb-server and ovs-vswitchd both speak.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

/// Each daemon has one main thread, which a large table or a new port can keep busy for seconds.
pub(super) const TIMEOUT: Duration = Duration::from_secs(120);
/// Room for some millions of flows.
const MAX_REPLY: u64 = 1 << 30;

/// Sends one request and returns the whole reply, with its `result` and `error`.
pub(super) fn call(mut stream: UnixStream, method: &str, params: Vec<Value>) -> io::Result<Value> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let request = json!({"method": method, "params": params, "id": 0});
    stream.write_all(request.to_string().as_bytes())?;
    let reader = BufReader::new(stream.take(MAX_REPLY));
    Ok(Value::deserialize(&mut serde_json::Deserializer::from_reader(reader))?)
}
