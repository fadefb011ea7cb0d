import { mac } from '../crossed/machine';
import { crossedTest } from '../crossed/round';

crossedTest('the Mac stand-in', mac, 1);
