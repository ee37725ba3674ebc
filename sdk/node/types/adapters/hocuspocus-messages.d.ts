/**
 * A message that is too short has no type. Hocuspocus deals with that.
 * @param {Uint8Array} message
 * @returns {{address: string, type: number | undefined, isDenial: boolean}}
 */
export function readHead(message: Uint8Array): {
    address: string;
    type: number | undefined;
    isDenial: boolean;
};
export const AUTH: 2;
export const STATELESS: 5;
