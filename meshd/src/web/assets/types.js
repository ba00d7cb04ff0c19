// What the daemon answers. This file is only for the type checker, and is not served.

/**
 * @typedef {object} HostReport
 * @property {number} age_s
 * @property {string} version
 * @property {number} uptime_s
 * @property {number | null} battery_percent
 * @property {boolean} on_battery
 * @property {boolean | null} undervoltage
 * @property {number | null} temperature_c
 * @property {number} sending_kbps
 * @property {number} receiving_kbps
 * @property {number | null} channel_load_percent
 *
 * @typedef {{x: number, y: number}} Point
 *
 * @typedef {object} Condition
 * @property {string} title
 * @property {boolean} reachable
 * @property {"in_reach" | "lost" | "left" | "pending"} state
 * @property {number | null} last_seen_s
 * @property {string | null} last_seen_through A member's name.
 * @property {boolean} visitor
 * @property {Point | null} place In 10,000ths of the picture's width and height.
 * @property {HostReport | null} host
 *
 * @typedef {object} MapNode
 * @property {string} id
 * @property {string} label Its name in DNS.
 * @property {string[]} local_addresses
 * @property {Condition & {dependents: number, in_room: boolean}} properties
 *
 * @typedef {{source: string, target: string}} Ends
 *
 * @typedef {object} LinkProperties
 * @property {number} quality_percent
 * @property {number | null} mbps
 * @property {number | null} traffic_kbps
 * @property {number | null} load_percent
 * @property {"active" | "standby" | null} path
 * @property {boolean} tree
 *
 * @typedef {Ends & {properties: LinkProperties}} MapLink
 *
 * @typedef {object} Graph As `meshd map --json` prints it.
 * @property {string} title
 * @property {string} router_id
 * @property {string | null} picture
 * @property {MapNode[]} nodes
 * @property {MapLink[]} links
 * @property {Ends[]} lost_links
 * @property {{active: boolean, rtt_ms: number | null, hops: {name: string}[]}[]} paths
 * @property {{host: string, left: string, destination: string, took_ms: number, age_s: number}[]} failovers
 *
 * @typedef {object} Finding
 * @property {string} check
 * @property {string} problem
 * @property {string} cure
 * @property {"now" | "soon" | "later"} urgency
 * @property {string[]} members
 *
 * @typedef {{number: number, kind: string, age_s: number, alarm: boolean, text: string}} TimelineEvent
 *
 * @typedef {object} Neighbor
 * @property {string} title
 * @property {string} interface
 * @property {boolean} stalled
 * @property {number} quality_percent
 * @property {number | null} mbps
 * @property {number | null} signal_dbm
 * @property {number} rtt_ms
 *
 * @typedef {{sent: number, delivered: number, relayed: number, dropped: Record<string, number>}} Counters
 *
 * @typedef {object} Overview
 * @property {"nobody" | "reader" | "device" | "chat" | "root"} rank
 * @property {boolean} is_admin
 * @property {boolean} has_guests
 * @property {{title: string, network_title: string, ipv4: string, counters: Counters}} status
 * @property {(Condition & {id: string, this_host: boolean, admin: boolean})[]} members
 * @property {Neighbor[]} neighbors
 *
 * @typedef {"none" | "poor" | "fair" | "good"} Grade
 *
 * @typedef {object} Survey
 * @property {string} host
 * @property {Grade} grade
 * @property {string} verdict
 * @property {{title: string, grade: Grade, signal_dbm: number | null, mbps: number}[]} neighbors
 */

export {};
