import { linux } from '../crossed/machine';
import { crossedTest } from '../crossed/round';

crossedTest('Linux', linux, 0);
