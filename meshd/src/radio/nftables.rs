//! The filter on a radio that is in our cell, which anyone in range can join. It has a table of its
//! own, which lasts as long as the radio is ours.

use anyhow::{Result, ensure};

use crate::linux::nftables::{is_nameable, list, nft, table};

/// Router advertisements are left out, or a stranger could become the host's way to the internet.
const DISCOVERY: &str = "nd-neighbor-solicit, nd-neighbor-advert, mld-listener-query, mld-listener-report, mld2-listener-report";

fn table_of(radio: &str) -> String {
    table(&format!("radio_{radio}"))
}

/// Lets only the transport on `port` and neighbour discovery through `radio`, in either direction.
/// Returns how the kernel lists that. Nothing is done if it still lists it as `before`.
pub fn filter(radio: &str, port: u16, before: Option<String>) -> Result<Option<String>> {
    let table = table_of(radio);
    if before.is_some() && list(&table) == before {
        return Ok(before);
    }
    ensure!(
        is_nameable(radio),
        "nftables cannot name the interface {radio}"
    );
    let script = format!(
        "table {table}\ndelete table {table}\ntable {table} {{
        chain cell {{
            meta nfproto ipv6 udp dport {port} accept
            icmpv6 type {{ {DISCOVERY} }} accept
            drop
        }}
        chain incoming {{ type filter hook prerouting priority -300; iifname \"{radio}\" jump cell; }}
        chain outgoing {{ type filter hook postrouting priority 300; oifname \"{radio}\" jump cell; }}
        }}\n"
    );
    nft(&[], &script).map(|_| list(&table))
}

/// Removes the filter, if there is one.
pub fn unfilter(radio: &str) -> Result<()> {
    let table = table_of(radio);
    if list(&table).is_some() {
        nft(&[], &format!("delete table {table}\n"))?;
    }
    Ok(())
}
