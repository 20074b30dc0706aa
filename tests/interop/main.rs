//! Talkburst against programs and test data that others wrote.

#[path = "../common/process.rs"]
mod process;
#[path = "../common/shared.rs"]
mod shared;
#[path = "../common/sound.rs"]
mod sound;

mod baresip;
mod capture;
mod exchange;
mod lan;
mod site;
mod tools;
mod vectors;
mod wav;
mod xmllint;

mod bearers;
mod bridge;
mod demo;
mod floor_queue;
mod floor_vectors;
mod incident;
mod kamailio;
mod key_vectors;
mod libsrtp;
mod linphone;
mod multicast;
mod off_network;
mod partners;
mod rfc4475;
mod second_parser;
mod sipp;
mod sipp_scenarios;
mod softphones;
mod srtp_vectors;
mod tshark;
mod xml_protection;
mod xml_schemas;
