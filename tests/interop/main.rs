//! Talkburst against programs and test data that others wrote.

#[path = "../common/process.rs"]
mod process;
#[path = "../common/shared.rs"]
mod shared;

mod capture;
mod exchange;
mod tools;
mod vectors;
mod xmllint;

mod demo_and_bench;
mod floor_vectors;
mod incident;
mod libsrtp;
mod rfc4475;
mod second_parser;
mod sipp;
mod srtp_vectors;
mod tshark;
mod xml_schemas;
