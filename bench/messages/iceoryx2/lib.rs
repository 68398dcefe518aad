//! iceoryx2 behind the C calls that ../iceoryx2.h loads. It is set up as its documentation advises
//! for low latency: the single-threaded service, uninitialised loans, no history, and polling.
//! Any failure aborts the program.

use core::ffi::{c_char, CStr};
use core::mem::MaybeUninit;
use iceoryx2::port::{publisher::Publisher, subscriber::Subscriber};
use iceoryx2::prelude::*;
use iceoryx2::{sample::Sample, sample_mut_uninit::SampleMutUninit};

/// One process's ports, with the message that it is making and the one that it has received.
pub struct Side {
    made: Option<SampleMutUninit<ipc::Service, [MaybeUninit<u8>], ()>>,
    received: Option<Sample<ipc::Service, [u8], ()>>,
    publisher: Publisher<ipc::Service, [u8], ()>,
    subscriber: Subscriber<ipc::Service, [u8], ()>,
    _node: Node<ipc::Service>,
}

/// # Safety
/// `directory` and `prefix` are C strings.
#[no_mangle]
pub unsafe extern "C" fn side_join(
    directory: *const c_char,
    prefix: *const c_char,
    side: u32,
    size: usize,
    depth: usize,
) -> Box<Side> {
    set_log_level(LogLevel::Error);
    let mut config = Config::default();
    let directory = Path::new(CStr::from_ptr(directory).to_bytes()).unwrap();
    config.global.set_root_path(&directory);
    config.global.prefix = FileName::new(CStr::from_ptr(prefix).to_bytes()).unwrap();

    let node = NodeBuilder::new()
        .config(&config)
        .signal_handling_mode(SignalHandlingMode::Disabled)
        .create::<ipc::Service>()
        .unwrap();
    let lane = |index: u32| {
        node.service_builder(&ServiceName::new(&format!("lane{index}")).unwrap())
            .publish_subscribe::<[u8]>()
            .payload_alignment(Alignment::new(8).unwrap())
            .max_publishers(1)
            .max_subscribers(1)
            .history_size(0)
            .subscriber_max_buffer_size(depth)
            .enable_safe_overflow(false)
            .open_or_create()
            .unwrap()
    };
    Box::new(Side {
        made: None,
        received: None,
        publisher: lane(side)
            .publisher_builder()
            .initial_max_slice_len(size)
            .backpressure_strategy(BackpressureStrategy::RetryUntilDelivered)
            .create()
            .unwrap(),
        subscriber: lane(1 - side).subscriber_builder().create().unwrap(),
        _node: node,
    })
}

#[no_mangle]
pub extern "C" fn side_leave(side: Box<Side>) {
    drop(side);
}

#[no_mangle]
pub extern "C" fn side_make(side: &mut Side, size: usize) -> *mut MaybeUninit<u8> {
    let sample = side.publisher.loan_slice_uninit(size).unwrap();
    side.made.insert(sample).payload_mut().as_mut_ptr()
}

/// # Safety
/// The receiver reads only the bytes that the sender wrote.
#[no_mangle]
pub unsafe extern "C" fn side_send(side: &mut Side) {
    side.made.take().unwrap().assume_init().send().unwrap();
}

#[no_mangle]
pub extern "C" fn side_receive(side: &mut Side) -> *const u8 {
    loop {
        if let Some(sample) = side.subscriber.receive().unwrap() {
            return side.received.insert(sample).payload().as_ptr();
        }
    }
}

#[no_mangle]
pub extern "C" fn side_drop(side: &mut Side) {
    side.received = None;
}
