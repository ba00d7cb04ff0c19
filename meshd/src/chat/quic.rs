//! QUIC between members, inside the mesh. Each end's raw public key is its identity key.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use meshcore::identity::{Membership, Network, NodeId, PublicKey};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Connection, Endpoint, RecvStream, SendStream};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use tokio::sync::watch;

use super::Roster;
use super::ledbat::Ledbat;

const PORT: u16 = *super::PORTS.end();
const ALPN: &[u8] = b"meshd-chat/1";
/// The DER before an Ed25519 seed in PKCS #8, and before a public key in a SubjectPublicKeyInfo
/// (RFC 8410).
const PKCS8: [u8; 16] = [
    0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20,
];
const SPKI: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];
/// Longer than a route discovery, which the first packet may have to wait for.
const CONNECT: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_secs(10);
const STREAMS: u32 = 8;
const WINDOW: u32 = 1 << 20;

pub struct Quic {
    pub endpoint: Endpoint,
    network: Network,
    roster: watch::Receiver<Arc<Roster>>,
    open: std::sync::Mutex<BTreeMap<NodeId, Connection>>,
}

/// Ends every connection when dropped.
pub struct Closer(Endpoint);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.close(0u8.into(), b"");
    }
}

/// A UDP socket that only packets through the mesh interface reach. On the unspecified IPv6 address
/// it takes IPv4 too.
pub fn mesh_socket(interface: &str, address: SocketAddr) -> Result<socket2::Socket> {
    let domain = socket2::Domain::for_address(address);
    let socket = socket2::Socket::new(domain, socket2::Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(WINDOW as usize)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket
        .bind(&address.into())
        .with_context(|| format!("cannot use UDP port {} on {interface}", address.port()))?;
    Ok(socket)
}

fn key_in(certificate: &CertificateDer<'_>) -> Option<PublicKey> {
    Some(PublicKey(certificate.strip_prefix(&SPKI)?.try_into().ok()?))
}

/// TLS 1.3 for both ends, with our identity key as a raw public key (RFC 7250).
fn tls_configs(
    me: &Membership,
    roster: watch::Receiver<Arc<Roster>>,
) -> Result<(rustls::ServerConfig, rustls::ClientConfig)> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum exchange, but it is the one provider in the build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let pkcs8 = PrivatePkcs8KeyDer::from([&PKCS8[..], &me.signing_secret.0].concat());
    let secret = provider.key_provider.load_private_key(pkcs8.into())?;
    let public = [&SPKI[..], &me.certificate.key.0].concat();
    let key = Arc::new(rustls::sign::CertifiedKey::new(vec![public.into()], secret));
    let members = Arc::new(Members {
        network: me.network.clone(),
        roster,
        provider: provider.clone(),
    });

    let mut server = rustls::ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(members.clone())
        .with_cert_resolver(Arc::new(
            rustls::server::AlwaysResolvesServerRawPublicKeys::new(key.clone()),
        ));
    let mut client = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(members)
        .with_client_cert_resolver(Arc::new(
            rustls::client::AlwaysResolvesClientRawPublicKeys::new(key),
        ));
    server.alpn_protocols = vec![ALPN.to_vec()];
    client.alpn_protocols = vec![ALPN.to_vec()];
    // Session tickets would depend on the wall clock, and skip the check of membership.
    server.send_tls13_tickets = 0;
    client.resumption = rustls::client::Resumption::disabled();
    Ok((server, client))
}

impl Quic {
    pub fn bind(
        interface: &str,
        me: &Membership,
        roster: watch::Receiver<Arc<Roster>>,
    ) -> Result<Self> {
        let (server, client) = tls_configs(me, roster.clone())?;
        let mut transport = quinn::TransportConfig::default();
        transport
            .initial_mtu(1280 - 48)
            .mtu_discovery_config(None)
            .initial_rtt(Duration::from_millis(60));
        transport
            .max_idle_timeout(Some(IDLE.try_into()?))
            .max_concurrent_bidi_streams(STREAMS.into())
            .max_concurrent_uni_streams(0u8.into());
        transport
            .receive_window(WINDOW.into())
            .send_window(WINDOW.into())
            .datagram_receive_buffer_size(None);
        transport.congestion_controller_factory(Arc::new(Ledbat::default()));
        let transport = Arc::new(transport);
        let mut server =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server)?));
        server
            .transport_config(transport.clone())
            .migration(false)
            .max_incoming(256);
        let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client)?));
        client.transport_config(transport);
        // The same after a restart, so that a peer's stale connection is reset at once instead of
        // timing out.
        let reset_key = ring::hmac::Key::new(
            ring::hmac::HMAC_SHA256,
            &meshcore::hash::<32>("meshd quic reset", &[&me.signing_secret.0]),
        );
        let mut config = quinn::EndpointConfig::new(Arc::new(reset_key));
        config.cid_generator(|| Box::new(quinn_proto::RandomConnectionIdGenerator::new(8)));
        // A kernel may have no IPv6 at all.
        let socket = mesh_socket(interface, (Ipv6Addr::UNSPECIFIED, PORT).into())
            .or_else(|_| mesh_socket(interface, (Ipv4Addr::UNSPECIFIED, PORT).into()))?;
        let mut endpoint = Endpoint::new(
            config,
            Some(server),
            socket.into(),
            Arc::new(quinn::TokioRuntime),
        )?;
        endpoint.set_default_client_config(client);
        Ok(Self {
            endpoint,
            network: me.network.clone(),
            roster,
            open: Default::default(),
        })
    }

    pub fn closer(&self) -> Closer {
        Closer(self.endpoint.clone())
    }

    pub fn member_at(&self, address: SocketAddr) -> Option<NodeId> {
        match address.ip().to_canonical() {
            IpAddr::V4(address) => self.roster.borrow().member_at(address),
            IpAddr::V6(address) => self.network.node_at(address),
        }
    }

    /// The member at the other end, whose key must be that of its address.
    pub fn peer(&self, connection: &Connection) -> Result<NodeId> {
        let chain = connection
            .peer_identity()
            .and_then(|identity| identity.downcast::<Vec<CertificateDer<'static>>>().ok());
        let id = self.network.node_id(
            &chain
                .and_then(|chain| key_in(chain.first()?))
                .context("the peer showed no key")?,
        );
        ensure!(
            self.member_at(connection.remote_address()) == Some(id),
            "the peer's key is not that of its address"
        );
        Ok(id)
    }

    pub async fn stream_to(&self, peer: NodeId) -> Result<(SendStream, RecvStream)> {
        let open = || {
            self.open
                .lock()
                .unwrap_or_else(std::sync::PoisonError::into_inner)
        };
        open().retain(|_, connection| connection.close_reason().is_none());
        let known = open().get(&peer).cloned();
        let connection = match known {
            Some(connection) => connection,
            None => {
                let address = self.roster.borrow().ipv4(peer).context("it is no member")?;
                let connecting = self.endpoint.connect((address, PORT).into(), "meshd")?;
                let connection = tokio::time::timeout(CONNECT, connecting)
                    .await
                    .ok()
                    .context("no answer")??;
                ensure!(self.peer(&connection)? == peer, "another member answered");
                open().insert(peer, connection.clone());
                connection
            }
        };
        Ok(connection.open_bi().await?)
    }
}

/// Accepts the key of any member.
struct Members {
    network: Network,
    roster: watch::Receiver<Arc<Roster>>,
    provider: Arc<CryptoProvider>,
}

impl std::fmt::Debug for Members {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Members")
    }
}

impl Members {
    fn check(&self, certificate: &CertificateDer<'_>) -> Result<(), Error> {
        let is_member = |key: &PublicKey| {
            self.roster
                .borrow()
                .known
                .get(&self.network.node_id(key))
                .is_some_and(|member| member.is_member && member.key == *key)
        };
        key_in(certificate)
            .filter(is_member)
            .map(drop)
            .ok_or(CertificateError::UnknownIssuer.into())
    }
}

/// The methods that both verifier traits have.
macro_rules! raw_key_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signed,
                &self.provider.signature_verification_algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Members {
    raw_key_signatures!();

    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Members {
    raw_key_signatures!();

    fn root_hint_subjects(&self) -> &[rustls::DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }
}
