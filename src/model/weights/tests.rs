//! Files that are put together here, byte by byte. tests/python has those of PyTorch itself.

use std::io::{Cursor, Write};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// The pickle of `{"module.w": tensor}`, over a storage of twelve floats.
fn pickle(offset: u8, shape: [i32; 2], strides: [i32; 2]) -> Vec<u8> {
    let pair =
        |[a, b]: [i32; 2]| [&b"J"[..], &a.to_le_bytes(), b"J", &b.to_le_bytes(), b"\x86"].concat();
    [
        &b"\x80\x02ccollections\nOrderedDict\nq\x00)R(U\x08module.wctorch._utils\n_rebuild_tensor_v2\n"[..],
        b"((U\x07storagectorch\nFloatStorage\nU\x010U\x03cpuK\x0ctQK",
        &[offset],
        &pair(shape),
        &pair(strides),
        b"\x89h\x00)RtRu.",
    ]
    .concat()
}

fn storage() -> Vec<u8> {
    (0..12u8).flat_map(|value| f32::from(value).to_le_bytes()).collect()
}

fn archive(pickle: &[u8]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in [("w/data.pkl", pickle), ("w/data/0", &storage())] {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn legacy(pickle: &[u8]) -> Vec<u8> {
    let start = b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.M\xe9\x03.}.";
    [start, pickle, b"]U\x010a.", &12u64.to_le_bytes(), &storage()].concat()
}

fn transposed() -> Vec<u8> {
    pickle(1, [3, 2], [1, 4])
}

fn expected() -> Weights {
    let tensor = Tensor::new(vec![3, 2], vec![1.0, 5.0, 2.0, 6.0, 3.0, 7.0]);
    Weights { tensors: [("w".into(), tensor)].into(), ..Weights::default() }
}

#[test]
fn a_view_is_read_from_within_its_storage_only() {
    for file in [archive, legacy] {
        assert!(pytorch::is_pytorch(&file(&transposed())));
        assert_eq!(pytorch::read(&file(&transposed())), Ok(expected()));
        for (pickle, words) in [
            (pickle(1, [3, 4], [4, 1]), "not a whole"),
            (pickle(0, [2, 2], [i32::MAX, 1]), "not a whole"),
            (pickle(0, [2, 2], [-1, 1]), "no state dict"),
            (pickle(0, [i32::MAX, i32::MAX], [0, 0]), "far larger"),
        ] {
            let problem = pytorch::read(&file(&pickle)).unwrap_err();
            assert!(problem.contains(words), "{problem}");
        }
    }
}

#[test]
fn a_dict_that_holds_itself_is_refused() {
    let problem = pytorch::read(&archive(b"}q\x00U\x05modelh\x00s.")).unwrap_err();
    assert!(problem.contains("no state dict"), "{problem}");
}

fn damage(mut bytes: Vec<u8>, edits: &[(prop::sample::Index, u8)]) -> Vec<u8> {
    edits.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn damage_gives_an_error_or_no_more_than_the_file_could_hold(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
        cut: prop::sample::Index,
    ) {
        // An archive has checksums, so there the values must be right too.
        if let Ok(weights) = pytorch::read(&damage(archive(&transposed()), &edits)) {
            prop_assert_eq!(weights, expected());
        }
        type Read = fn(&[u8]) -> Result<Weights, String>;
        let safetensors = expected().to_safetensors().unwrap();
        let files: [(Read, _, _); 3] = [
            (pytorch::read, archive(&transposed()), archive(&damage(transposed(), &edits))),
            (pytorch::read, legacy(&transposed()), damage(legacy(&transposed()), &edits)),
            (Weights::from_safetensors, safetensors.clone(), damage(safetensors, &edits)),
        ];
        for (read, whole, damaged) in files {
            prop_assert!(read(&whole[..cut.index(whole.len())]).is_err());
            let tensors = read(&damaged).unwrap_or_default().tensors;
            prop_assert!(tensors.values().map(|t| t.data.len()).sum::<usize>() <= 16 * damaged.len());
        }
    }
}
