//! On a host that uses an uplink, replies to connections from outside go back the way they came.
//!
//! Policy rules do that for a packet whose source is one of the host's own addresses. These chains
//! cover the two kinds of reply that do not have it when they are routed.

use std::fmt::{Result, Write};

use ipnet::IpNet;

use crate::linux::BYPASS_MARK;
use crate::linux::nftables::header;

const DYNAMIC: &str = "flags dynamic, timeout; timeout 3m; size 4096;";

pub fn write(out: &mut String, mesh: &str, ranges: [IpNet; 2]) -> Result {
    for (range, address) in ranges.into_iter().zip(["ipv4_addr", "ipv6_addr"]) {
        let ip = header(range.addr());
        // A container's reply gets the host's address only after routing.
        writeln!(
            out,
            "chain containers_{ip} {{ type filter hook prerouting priority -150;
                ct direction reply ct status dnat ct original {ip} daddr != {range} meta mark set meta mark | {BYPASS_MARK}
            }}"
        )?;
        // A UDP server on the wildcard address is given the mesh address for its reply. So the
        // address that each client called is noted and put back, after which the reply is routed
        // again. nft 1.0.6 crashes on a map with the whole IPv6 tuple as its key.
        writeln!(
            out,
            "set clients_{ip} {{ type {address} . inet_service . inet_service; {DYNAMIC} }}
            map called_{ip} {{ type inet_service . inet_service : {address}; {DYNAMIC} }}
            chain calls_{ip} {{ type filter hook input priority 200;
                iifname != {mesh} iif != lo meta pkttype host ct direction original {ip} saddr != {range} \
                    update @clients_{ip} {{ {ip} saddr . udp sport . udp dport }} \
                    update @called_{ip} {{ udp sport . udp dport : {ip} daddr }}
            }}
            chain answers_{ip} {{ type route hook output priority -300;
                oifname {mesh} {ip} daddr . udp dport . udp sport @clients_{ip} \
                    {ip} saddr set udp dport . udp sport map @called_{ip}
            }}"
        )?;
    }
    Ok(())
}
