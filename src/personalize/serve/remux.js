// From a library's MPEG-TS to the fragmented MP4 that Media Source takes, for browsers with no HLS of
// their own. It knows only what `vedge ingest` writes: 25 fps H.264, and 32 kHz mono AAC.

const VIDEO = { id: 1, pid: 0x100, rate: 90000, step: 3600, handler: "vide" };
const AUDIO = { id: 2, pid: 0x101, rate: 32000, step: 1024, handler: "soun" };
const FIRST_PICTURE = 1; // seconds

function join(parts) {
  const all = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  parts.reduce((at, part) => (all.set(part, at), at + part.length), 0);
  return all;
}
const u16 = (...numbers) => numbers.flatMap(n => [n >> 8 & 255, n & 255]);
const u32 = (...numbers) => numbers.flatMap(n => u16(n >>> 16, n));
const zeros = count => Array(count).fill(0);
const ascii = text => [...text].map(letter => letter.charCodeAt(0));
function box(kind, ...parts) {
  const body = join(parts);
  return join([u32(body.length + 8), ascii(kind), body]);
}

// A track's PES packets, with their times in 90 kHz.
function units(ts, track) {
  const runs = [];
  for (let at = 0; at < ts.length; at += 188) {
    if (((ts[at + 1] & 31) << 8 | ts[at + 2]) != track.pid) continue;
    if (ts[at + 1] & 0x40) runs.push([]);
    runs.at(-1).push(ts.subarray(at + (ts[at + 3] & 0x20 ? 5 + ts[at + 4] : 4), at + 188));
  }
  return runs.map(join).map(pes => {
    const stamp = at => (pes[at] >> 1 & 7) * 2 ** 30 + (pes[at + 1] << 22 | pes[at + 2] >> 1 << 15 | pes[at + 3] << 7 | pes[at + 4] >> 1);
    return { pts: stamp(9), dts: stamp(pes[7] & 0x40 ? 14 : 9), bytes: pes.subarray(9 + pes[8]) };
  });
}

// Every start code has four bytes.
function nalUnits(bytes) {
  const starts = [];
  for (let at = 3; at >= 0; at = bytes.indexOf(1, at + 1)) {
    if (!(bytes[at - 1] | bytes[at - 2] | bytes[at - 3])) starts.push(at + 1);
  }
  return starts.map((start, place) => bytes.subarray(start, starts[place + 1] ? starts[place + 1] - 4 : undefined));
}

// The size in a sequence parameter set that has no scaling lists and no fields.
function pictureSize(sps) {
  const bytes = sps.filter((byte, at) => !(byte == 3 && sps[at - 1] == 0 && sps[at - 2] == 0));
  let at = 32;
  const bit = () => bytes[at >> 3] >> (7 - at++ % 8) & 1;
  const number = () => {
    let length = 0, value = 1;
    while (!bit() && length < 32) length++;
    while (length--) value = value * 2 + bit();
    return value - 1;
  };
  number();
  if (sps[1] >= 100) { number(); number(); number(); bit(); bit(); }
  number();
  if (number() == 0) number();
  number(); bit();
  const [width, height] = [number(), number()].map(blocks => 16 * (blocks + 1));
  bit(); bit();
  return bit() ? [width - 2 * (number() + number()), height - 2 * (number() + number())] : [width, height];
}

function initSegment(sps, pps) {
  const matrix = u32(1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30), [width, height] = pictureSize(sps);
  const trak = (track, size, header, entry) => box("trak",
    box("tkhd", u32(3, 0, 0, track.id, 0, 0, 0, 0, 0, track == AUDIO ? 1 << 24 : 0), matrix, u16(size[0], 0, size[1], 0)),
    box("mdia", box("mdhd", u32(0, 0, 0, track.rate, 0, 0x55c40000)), box("hdlr", zeros(8), ascii(track.handler), zeros(13)),
      box("minf", header, box("dinf", box("dref", u32(0, 1), box("url ", u32(1)))),
        box("stbl", box("stsd", u32(0, 1), entry), box("stts", zeros(8)), box("stsc", zeros(8)), box("stsz", zeros(12)), box("stco", zeros(8))))));
  const avc1 = box("avc1", u32(0, 1), zeros(16), u16(width, height, 72, 0, 72, 0, 0, 0, 1), zeros(32), u16(24, 0xffff),
    box("avcC", [1, sps[1], sps[2], sps[3], 0xff, 0xe1], u16(sps.length), sps, [1], u16(pps.length), pps));
  const mp4a = box("mp4a", u32(0, 1, 0, 0), u16(1, 16, 0, 0, AUDIO.rate, 0),
    box("esds", zeros(4), [3, 25, 0, 0, 0, 4, 17, 0x40, 0x15], zeros(11), [5, 2, 0x12, 0x88, 6, 1, 2]));
  return join([box("ftyp", ascii("iso6"), zeros(4), ascii("iso6mp41")), box("moov",
    box("mvhd", u32(0, 0, 0, 1000, 0, 1 << 16, 1 << 24, 0, 0), matrix, zeros(24), u32(3)),
    trak(VIDEO, [width, height], box("vmhd", u32(1, 0, 0)), avc1), trak(AUDIO, [0, 0], box("smhd", zeros(8)), mp4a),
    box("mvex", ...[VIDEO, AUDIO].map(track => box("trex", u32(0, track.id, 1, track.step, 0, 0)))))]);
}

// Each run is a track, its first decoding time and its samples.
function fragment(runs) {
  const moof = offset => box("moof", box("mfhd", u32(0, 1)), ...runs.map(([track, start, samples]) => {
    const rows = samples.flatMap(({ bytes, key, delay }) => u32(bytes.length, key ? 0x2000000 : 0x1010000, delay));
    const trun = box("trun", u32(0xe01, samples.length, offset), rows);
    offset += samples.reduce((length, sample) => length + sample.bytes.length, 0);
    return box("traf", box("tfhd", u32(0x20000, track.id)), box("tfdt", u32(1 << 24, Math.floor(start / 2 ** 32), start)), trun);
  }));
  return join([moof(moof(0).length + 8), box("mdat", ...runs.flatMap(([, , samples]) => samples.map(sample => sample.bytes)))]);
}

function remux(ts) {
  const pictures = units(ts, VIDEO), beats = units(ts, AUDIO), kind = unit => unit[0] & 31;
  const [sps, pps] = [7, 8].map(wanted => nalUnits(pictures[0].bytes).find(unit => kind(unit) == wanted));
  const frames = pictures.map(({ pts, dts, bytes }, place) => ({
    bytes: join(nalUnits(bytes).filter(unit => kind(unit) <= 5).flatMap(unit => [u32(unit.length), unit])),
    key: place == 0,
    delay: pts - dts,
  }));
  const sound = [];
  for (const { bytes } of beats) {
    for (let at = 0, length; at < bytes.length; at += Math.max(length, 7)) {
      length = (bytes[at + 3] & 3) << 11 | bytes[at + 4] << 3 | bytes[at + 5] >> 5;
      sound.push({ bytes: bytes.subarray(at + 7, at + length), key: true, delay: 0 });
    }
  }
  const runs = [[VIDEO, pictures[0].dts, frames], [AUDIO, Math.round(beats[0].pts * AUDIO.rate / VIDEO.rate), sound]];
  return { init: initSegment(sps, pps), media: fragment(runs) };
}
