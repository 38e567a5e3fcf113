/** The slots of a lane's meter: its worker writes them, and the main thread reads them to judge the peer. */
export const Slot = {
  /** All bytes read. */
  bytes: 0,
  /** Those of data and replies, without keep-alive frames. */
  payload: 1,
  /** 1 while a frame is half-way in. */
  inPayload: 2,
  /** 1 once the connection has ended. */
  ended: 3,
} as const;

export function createMeter(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(Object.keys(Slot).length * Float64Array.BYTES_PER_ELEMENT));
}
