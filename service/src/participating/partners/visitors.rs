//! Users who sign in at a partner. Their home system authenticates them (TS 22.179 §6.18.1.2).

use sip::body::Info;
use sip::mcptt::Warning;
use sip::{Incoming, Method, Response};

use super::super::{Failure, Participating};
use super::Errand;
use crate::fleet::UserId;
use crate::partner::PartnerIndex;
use crate::{Output, Shared};

/// Of a visitor's REGISTER, which has proved nothing yet, and is kept until the home system has answered.
const MAX_BYTES: usize = 16 << 10;
const PASSED_HEADERS: [&str; 7] = ["From", "To", "Call-ID", "CSeq", "Contact", "Expires", "Authorization"];

/// The partner whose user a request claims to be from.
fn claimed_home(cx: &Shared, request: &Incoming) -> Option<PartnerIndex> {
    let partners = Some(&cx.settings.partners).filter(|partners| !partners.is_empty() && !cx.is_core(request.flow))?;
    partners.iter().position(|it| request.headers.address("From").is_some_and(|from| it.is_home_of(from.uri.text)))
}

fn refused(cause: &str) -> Failure {
    Failure::new(403, format_args!("{}: {cause}", Warning::NOT_AUTHORISED))
}

pub(super) fn may_roam(cx: &Shared, partner: PartnerIndex, request: &Incoming) -> bool {
    let (partner, user) = (&cx.settings.partners[partner], request.headers.address("To").map(|to| to.uri.text));
    let is_listed = |user: UserId| cx.home_of(&user).is_none() && partner.users.has(user.as_str());
    partner.roaming && user.and_then(|uri| cx.user_id(uri)).is_some_and(is_listed)
}

impl Participating {
    /// Returns whether it was one.
    pub(super) fn on_visitor_register(&mut self, cx: &mut Shared, request: &Incoming) -> bool {
        let Some(home) = claimed_home(cx, request).filter(|_| request.method == Method::Register) else { return false };
        if let Err(failure) = self.ask_home(cx, home, request) {
            self.agent.reject(request, &self.response_for(failure));
        }
        true
    }

    /// `None` for a request that claims no partner's user. Only the connection of a visitor's sign-in speaks for them.
    pub(in crate::participating) fn visitor(
        &self,
        cx: &Shared,
        request: &Incoming,
    ) -> Option<Result<UserId, Response>> {
        claimed_home(cx, request).filter(|_| cx.partner_on(request.flow).is_none())?;
        let is_signed_in_here = |user: &UserId| {
            self.radios.of(user.as_str()).any(|(_, it)| it.binding.is_direct && it.binding.flow == request.flow)
        };
        let user = request.headers.address("From").and_then(|from| cx.user_id(from.uri.text));
        let user =
            user.filter(|user| request.flow.transport.is_reliable() && request.is_direct() && is_signed_in_here(user));
        Some(user.ok_or_else(|| self.response_for(Warning::UNKNOWN_USER.into())))
    }

    fn ask_home(&mut self, cx: &Shared, home: PartnerIndex, request: &Incoming) -> Result<(), Failure> {
        let [from, to] =
            ["From", "To"].map(|name| request.headers.address(name).and_then(|it| cx.user_id(it.uri.text)));
        let user = from.filter(|user| cx.settings.partners[home].visitors && to.as_ref() == Some(user));
        let user = user.ok_or_else(|| refused("this system takes no such visitor"))?;
        if !request.flow.transport.is_reliable() || !request.is_direct() {
            return Err(refused("a visitor needs a TCP or TLS connection of its own"));
        } else if request.to_bytes().len() > MAX_BYTES {
            return Err(Failure::new(513, "a visitor's REGISTER can have 16 KiB"));
        }
        let Info { client_id, access_token, .. } = Info::parse(request.part(Info::TYPE))?;
        let mut dialog = self.dialog_with_partner(cx, home)?;
        let mut register = dialog.request(Method::Register);
        // The digest covers it.
        register.uri = request.uri.clone();
        for name in PASSED_HEADERS {
            register.headers.remove(name);
            register.headers.copy_from(&request.headers, name);
        }
        let register = register.with_parts(&[Info { client_id, access_token, ..Info::default() }.to_part()]);
        self.ask_partner(cx, home, (dialog.flow, register), Errand::Register(Box::new(request.clone()), user))
    }

    pub(super) fn on_home_answered(&mut self, cx: &mut Shared, request: &Incoming, user: UserId, response: &Response) {
        let outcome = match response.status {
            401 => {
                let mut challenge = Response::new(401);
                challenge.headers.copy_from(&response.headers, "WWW-Authenticate");
                return self.agent.reject(request, &challenge);
            }
            200..300 if cx.home_of(&user).is_some() => {
                cx.touch(&user);
                cx.output.push_back(Output::Proven(request.flow.socket));
                self.on_register(cx, &user, request)
            }
            200..300 => Err(refused("this system takes no such visitor")),
            _ => Err(Failure::Response(self.passed_refusal(response))),
        };
        if let Err(failure) = outcome {
            let response = self.refusal(cx, user, Method::Register, failure);
            self.agent.reject(request, &response);
        }
    }
}
