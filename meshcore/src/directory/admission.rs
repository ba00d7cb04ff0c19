//! Whom the directory admits to a link or a session.

use super::{Revocation, Store};
use crate::DropReason;
use crate::identity::{Certificate, ExchangeKey, NodeId};
use crate::shared::admission::Admission;
use crate::shared::context::Context;
use crate::wire::{
    self, AdminRecord, Credential, Digest, Order, Profile, ProfileExtension, Record, Seal,
};

impl Store {
    /// The appointment that an authority's host shows in its `profile`, if it is genuine and would
    /// make that host an admin.
    pub(super) fn new_appointment(&self, cx: &Context, profile: &Record) -> Option<AdminRecord> {
        let key = profile.certificate.key;
        let appointment = AdminRecord {
            order: Order::Appoint(key),
            seal: Seal::Authority(ProfileExtension::read(profile)?.appointment?),
        };
        let is_news = !self.policy.is_admin(key) && !self.policy.is_dismissed(key);
        (is_news && appointment.is_valid(&cx.membership.network, key)).then_some(appointment)
    }

    /// The admin record that keeps the author of `profile` out, if one does.
    pub fn revoking_record(&self, cx: &Context, profile: &Record) -> Option<Record> {
        let Certificate { key, grant, .. } = &profile.certificate;
        let revocation = self
            .policy
            .revocation(cx.membership.network.node_id(key), &profile.certificate)?;
        let inviter = grant.read_terms()?.inviter.map(|inviter| inviter.key);
        let is_cause = |admin_record: AdminRecord| match (revocation, admin_record.order) {
            (Revocation::Revoked, Order::Revoke { key: named, .. }) => named == *key,
            (Revocation::InviteRevoked, Order::RevokeInvite(invite))
            | (Revocation::InviteClosed, Order::CloseInvite { invite, .. }) => {
                invite == grant.invite_key
            }
            (
                Revocation::InviterDismissed,
                Order::Dismiss(admin) | Order::Revoke { key: admin, .. },
            ) => Some(admin) == inviter,
            _ => false,
        };
        self.records()
            .find(|record| AdminRecord::read(record).is_some_and(is_cause))
            .cloned()
    }

    /// The authority's record that makes `order` void, if that is an order of a dismissed admin.
    pub fn dismissal_behind(&self, order: &Record) -> Option<&Record> {
        let author = order.certificate.key;
        if !matches!(AdminRecord::read(order)?.seal, Seal::Admin(_))
            || !self.policy.is_dismissed(author)
        {
            return None;
        }
        self.records()
            .find(|record| AdminRecord::read(record).is_some_and(|record| record.dismisses(author)))
    }
}

impl Admission for Store {
    fn admit(
        &self,
        cx: &Context,
        credential: &Credential,
    ) -> Result<(NodeId, ExchangeKey), DropReason> {
        let network = &cx.membership.network;
        let (id, certificate) = match credential {
            Credential::Member(id) => (*id, self.certificate(*id).ok_or(DropReason::NotAdmitted)?),
            Credential::Profile(profile) => (
                network.node_id(&profile.certificate.key),
                &profile.certificate,
            ),
        };
        // An invite key can certify anyone's key. Only the record's own signature shows that its
        // holder agreed.
        let is_admissible = || {
            let Credential::Profile(record) = credential else {
                return false;
            };
            let host = certificate.grant.read_terms().and_then(|terms| terms.host);
            let may_join = self.policy.revocation(id, certificate).is_none()
                || self.new_appointment(cx, record).is_some();
            may_join
                && record.slot == Profile::SLOT
                && wire::decode(&record.body)
                    .is_ok_and(|profile: Profile| host.is_none_or(|host| profile.name == host))
                && record.is_valid(network)
        };
        let is_valid = self.certificate(id) == Some(certificate) || is_admissible();
        is_valid
            .then_some((id, certificate.exchange_key))
            .ok_or(DropReason::NotAdmitted)
    }

    fn directory_digest(&self) -> Digest {
        self.digest()
    }
}
