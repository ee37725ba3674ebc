// The start of a Hocuspocus message: the address of a document, with its length before it, and a type.

export const AUTH = 2;
export const STATELESS = 5;
/** The kind of AUTH message with which a server refuses a token. */
const DENIED = 1;

/**
 * A message that is too short has no type. Hocuspocus deals with that.
 * @param {Uint8Array} message
 * @returns {{address: string, type: number | undefined, isDenial: boolean}}
 */
export function readHead(message) {
  let start = 0;
  let length = 0;
  // The length has seven bits in each byte, the low ones first. The eighth says that more follow.
  do length += (message[start] & 0x7f) * 128 ** start;
  while (message[start++] >= 0x80 && start < 8);
  const end = start + length;
  const address = Buffer.from(message.subarray(start, end)).toString();
  return { address, type: message[end], isDenial: message[end] === AUTH && message[end + 1] === DENIED };
}
